#include "forks.h"

#include "os.h"

static OsLock adopting = OS_LOCK_INIT;
static unsigned present_depth;

static void start_child(void) {
    present_depth++;
    os_lock_init(&adopting); /* a thread that the child does not have may hold it */
}

__attribute__((constructor)) static void watch_forks(void) {
    os_on_fork(start_child);
}

unsigned fork_depth(void) {
    return present_depth;
}

void adopt_once(unsigned *depth, void (*adopt)(void *), void *thing) {
    os_lock(&adopting);
    if (*depth != present_depth) adopt(thing);
    *depth = present_depth;
    os_unlock(&adopting);
}
