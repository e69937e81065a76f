/* One model of an engine: the variant that runs it, and what happens when that fails. */
#pragma once

#include "grid.h"
#include "memory.h"
#include "selection.h"

typedef struct {
    OsLock shown_lock; /* never held while the log function runs, which may wait for a thread that asks for `shown` */
    pnen_info shown;   /* what ran the last picture, and why */

    OsRecursiveLock lock; /* for all below */
    Selection selection;
    uint64_t memory;
    bool memory_is_given;

    const Variant *variant;
    Backend *backend;    /* null where it has to be opened again: in a fork, and after memory ran out */
    uint64_t max_pixels; /* of a tile since then, or 0 */
    bool told_of_fading;

    Variant *frames_variant; /* the one that `frames` runs, or null */
    Backend *frames;
} Model;

/* What a model is asked to do with some pictures. */
typedef struct {
    Treatment treatment; /* without a back end */
    Memory *memory;      /* in a clip; for a chain, one for each model */
    float peak;          /* of the input's floats */
    bool on_device;
    void *stream;
} Order;

static inline const ModelSpec *spec_of(const Model *model) {
    return &model->selection.export.manifest.model;
}

/* `model` starts as zeros. Whatever the result, the caller closes it. */
pnen_status open_model(Model *model, const char *source, const pnen_options *options);
void close_model(Model *model);

/* In a fork, which has none of the threads that a back end waits for: those are left as they are, for ever. */
void inherit_model(Model *model);

/* Whether such pictures need so little that they may run beside others. */
bool is_small_for(Model *model, size_t height, size_t width, size_t count);

/* With the lock held: bring `shown` up to date. Without a `file`, what ran last stays. */
void show_running(Model *model, const char *precision, const char *file);

/* With the lock held: open the variant that was running once more, if it has to be. */
pnen_status reopen(Model *model);

/* On the first variant that succeeds. */
pnen_status run_in_tiles(Model *model, const Order *order, Pair pairs[], size_t count);

pnen_info describe_model(Model *model);
