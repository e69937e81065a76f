/* What the back ends share: making a session, and running it. It knows none of them. */
#pragma once

#include "manifest.h"
#include "onnxruntime.h"

typedef struct {
    struct OrtSession *session;
    const char *file;   /* the name of what it runs, in the manifest */
    const char *caveat; /* why that is not what was asked for, or null */
    size_t max_side;    /* of an input, or 0 for no limit */
    OsLock *turns;      /* held around each call on the session, if it shares state with others; or null */
} Backend;

typedef struct {
    const Variant *variant;
    const Manifest *manifest;
    const char *folder;
    int threads; /* or 0 */
    bool strict;
} Job;

/* Adds a back end's provider and settings to the options. */
typedef pnen_status (*Configure)(OrtOptions *options, const Job *job);

/* A session for `graph`, which stands for the manifest's `file`. */
pnen_status open_session(const Job *job, Bytes graph, const File *file, Configure configure, Backend *backend);
/* A session for the variant's own graph. */
pnen_status open_graph(const Job *job, Configure configure, Backend *backend);

void close_backend(Backend *backend);

/* C×H×W floats to C×sH×sW. PNEN_ERROR_MEMORY means that a smaller tile may work. */
pnen_status run_backend(Backend *backend, const ModelSpec *spec, size_t height, size_t width, float *input,
                        float *output);

typedef struct {
    void *input, *output; /* packed 8-bit colours */
    void *strength;       /* one float */
} FrameTensors;

/* One frame of the manifest's size. All three tensors lie in `memory`. */
pnen_status run_frame_tensors(Backend *backend, const Manifest *manifest, const OrtMemory *memory, FrameTensors ends);
