/* Whose turn it is on an engine. One call has the main lane, and a small one may pass it in a second. */
#pragma once

#include "watch.h"

typedef enum { MAIN_LANE, SIDE_LANE, LANES } Lane;

typedef struct {
    OsLock lock;
    OsSignal freed;
    const void *holders[LANES]; /* each stands for a thread */
    size_t large_waiting;
} Lanes;

#define LANES_INIT (Lanes){OS_LOCK_INIT, OS_SIGNAL_INIT, {NULL, NULL}, 0}

pnen_status enter_lane(Lanes *lanes, bool small, Watch *watch, Lane *lane);
void leave_lane(Lanes *lanes, Lane lane);
