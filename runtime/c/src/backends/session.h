/* What the back ends on onnxruntime share: making a session, and running it. It knows none of them. */
#pragma once

#include "backend.h"
#include "onnxruntime.h"

/* Adds a back end's provider and settings to the options. */
typedef pnen_status (*Configure)(OrtOptions *options, const Job *job);

/* A session for `graph`, which stands for the manifest's `file`. */
pnen_status open_session(const Job *job, Bytes graph, const File *file, Configure configure, Backend *backend);
/* A session for the variant's own graph. */
pnen_status open_graph(const Job *job, Configure configure, Backend *backend);

typedef struct {
    const char *name;
    void *data;
    int type; /* ONNX's number for it */
    size_t bytes, rank;
    int64_t shape[4];
    OrtValue *value; /* in the place of `data`, if onnxruntime holds it */
} Tensor;

/* Fill `outputs`, which may be any that the graph declares. All `data` lies in `memory`. */
pnen_status run_session(OrtSession *session, const OrtMemory *memory, const Tensor inputs[], size_t count,
                        const Tensor outputs[], size_t output_count, OrtRunOptions *stop);

/* The tensor `name` of a model with memory, for frames like this one. */
Tensor state_tensor(const char *name, void *data, const Frame *frame);

/* One frame like `frame`, between tensors that lie in `memory`. `states` are the last and the next, if it has any. */
pnen_status run_frame_tensors(OrtSession *session, const OrtMemory *memory, const Frame *frame, FrameBuffers buffers,
                              float *strength, const Tensor states[2]);
