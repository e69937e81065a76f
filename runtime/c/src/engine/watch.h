/* Telling the caller of progress, and hearing from it that a call is cancelled: within a tile too. */
#pragma once

#include "backends/backend.h"

static const double POLL_SECONDS = 0.04;

typedef struct {
    pnen_progress progress; /* or null */
    void *user;
    size_t part, parts; /* each model of a chain is one, for each share of a batch */
    size_t done, total; /* as last told */
    double last_told;
} Watch;

/* Tiles of the present part. Both of these return PNEN_CANCELLED if the caller says so. */
pnen_status tell(Watch *watch, size_t done, size_t total);
/* Say the same again, if that was a while ago. */
pnen_status tell_again(Watch *watch);

/* run_batch, but a long run is on another thread while this one keeps telling. Cancelled, it ends with its present
 * operator, after this has returned. It then gives `*workspace`, which holds the batch, to the pool, and that is set
 * to null. */
pnen_status run_watched(Backend *backend, const Batch *batch, float **workspace, Watch *watch);

void await_cancelled_runs(void);
