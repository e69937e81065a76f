#include "lanes.h"

static _Thread_local char this_thread;

static Lane free_lane(const Lanes *lanes, bool small) {
    if (small && !lanes->holders[SIDE_LANE]) return SIDE_LANE;
    return lanes->holders[MAIN_LANE] || (small && lanes->large_waiting) ? LANES : MAIN_LANE;
}

pnen_status enter_lane(Lanes *lanes, bool small, Watch *watch, Lane *lane) {
    pnen_status status = PNEN_OK;
    os_lock(&lanes->lock);
    if (lanes->holders[MAIN_LANE] == &this_thread || lanes->holders[SIDE_LANE] == &this_thread)
        status = fail(PNEN_ERROR_ARGUMENT, "a progress function cannot process with the engine that called it");
    lanes->large_waiting += !small;
    while (!status && (*lane = free_lane(lanes, small)) == LANES) {
        os_wait(&lanes->freed, &lanes->lock, POLL_SECONDS);
        os_unlock(&lanes->lock);
        status = tell_again(watch);
        os_lock(&lanes->lock);
    }
    lanes->large_waiting -= !small;
    if (!status) lanes->holders[*lane] = &this_thread;
    os_unlock(&lanes->lock);
    return status;
}

void leave_lane(Lanes *lanes, Lane lane) {
    os_lock(&lanes->lock);
    lanes->holders[lane] = NULL;
    os_wake_all(&lanes->freed);
    os_unlock(&lanes->lock);
}
