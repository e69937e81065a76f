/* A TensorRT-RTX plan, through NVIDIA's plug-in provider. Written from its source; it has not run on a GPU.
 *
 * The provider takes the same EPContext node as onnxruntime's for TensorRT, and deserializes the engine in it. */
#pragma once

#include "session.h"

#define RTX_PACKAGE "onnxruntime-ep-nv-tensorrt-rtx"

/* The version that the plug-in brought, or the empty string if the program around us registered that. It may be
 * known even where this fails. */
pnen_status find_rtx(Path *version);

/* Whether its plan runs as a CUDA graph, which holds one shape and no loop such as global attention. */
static inline bool is_replayed(const Job *job) {
    return job->variant->frames && !same(job->manifest->model.attention, "global");
}

/* For a session on the manifest's plan, once that has been checked. */
pnen_status configure_rtx(OrtOptions *options, const Job *job);
