/* What the engine sees of a back end: a variant that is open, and runs batches of floats or 8-bit frames. */
#pragma once

#include "base/error.h"
#include "export/manifest.h"
#include "pixels/picture.h"

/* A variant to open. */
typedef struct {
    const Variant *variant;
    const Manifest *manifest;
    const char *folder;
    int threads; /* or 0 */
    bool strict;
    bool named; /* the caller asked for this back end */
} Job;

/* The values that the caller gave to the model's settings, in their order. */
typedef struct {
    bool changed[MOST_SETTINGS];
    float of[MOST_SETTINGS];
} Values;

/* N×C×H×W floats to N×C×sH×sW. */
typedef struct {
    size_t count, height, width;
    float *input, *output;
    Values values;
    struct OrtRunOptions *stop; /* lets another thread end the run; or null */
} Batch;

typedef struct Backend Backend;

/* What a graph for frames keeps of a clip, wherever its back end computes. Start from zeros. */
typedef struct {
    Backend *backend; /* of which this is a user */
    void *handle;     /* the back end's; null until a frame has run */
} State;

/* An opaque picture of the size that the variant for frames takes. */
typedef struct {
    const Picture *input, *output;
    float strength;
    bool on_device; /* both are packed, on the GPU, and ordered by `stream` */
    void *stream;
    State *state; /* for a model with memory, and else null */
} Frame;

typedef struct {
    /* PNEN_ERROR_MEMORY means that a smaller tile may work. */
    pnen_status (*run)(Backend *, const Batch *);
    pnen_status (*run_frame)(Backend *, const Frame *);
    void (*close)(Backend *);
    void (*free_state)(Backend *, void *handle);
} BackendKind;

struct Backend {
    const BackendKind *kind; /* null until there is something to close */
    void *handle;            /* the kind's */
    ModelSpec spec;          /* a copy, since a run that was cancelled may outlive the engine */
    uint64_t bytes_per_pixel;
    const char *file;        /* the name of what it runs, in the manifest */
    const char *caveat;      /* why that is not what was asked for, or null */
    size_t max_side;         /* of an input, or 0 for no limit */
    bool batches;            /* it takes several pictures at once */
    bool concurrent;         /* it takes several calls at once */
    bool stoppable;          /* it may run on a thread of ours, and heeds a batch's `stop` */
    bool one_shape;          /* it plans anew for each shape, so tiles are best all alike */
    bool rounds_by_contrast; /* it is the kernels in BF16, which take harsh pictures in FP32 */
    bool fixed_values;       /* the model's settings are built in */

    /* Held around all its work, if others use the same device: alone for the next `lone_calls`, and then shared. */
    OsSharedLock *device;
    uint64_t lone_calls;

    OsLock turn;
    unsigned users;
    uint64_t picoseconds_per_pixel; /* of the last run, or 0 */
};

/* With one user. Null if there is no memory. */
Backend *new_backend(const ModelSpec *spec, uint64_t bytes_per_pixel);
Backend *share_backend(Backend *backend);
/* The last user closes it. Null does nothing. */
void release_backend(Backend *backend);

/* Around any work on it. The result of the first is for the second. */
bool begin_work(Backend *backend);
void end_work(Backend *backend, bool alone);

pnen_status run_batch(Backend *backend, const Batch *batch);
/* A state that another back end has made starts afresh. Without one, a model with memory takes the frame as a still. */
pnen_status run_frame(Backend *backend, Frame frame);
void forget_state(State *state);

static inline size_t state_bytes(const ModelSpec *spec, size_t width, size_t height) {
    return spec->memory_frames ? output_channels(spec) * width * height * sizeof(float) : 0;
}

/* Around `compute`, which fills `target` from `source`: packed 8-bit colours, the frame's own or a copy in `buffers`.
 * If those are null, a copy is made only where the frame's layout needs one. */
typedef struct {
    uint8_t *source, *target;
} FrameBuffers;
pnen_status through_buffers(const Frame *frame, FrameBuffers buffers, pnen_status (*compute)(void *, FrameBuffers),
                            void *job);

/* Whether a graph for frames can read or write it where it lies. */
bool is_packed(const Picture *picture);
