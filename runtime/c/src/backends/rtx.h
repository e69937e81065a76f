/* A TensorRT-RTX plan, through NVIDIA's plug-in provider. Written from its source; it has not run on a GPU.
 *
 * The provider takes the same EPContext node as onnxruntime's for TensorRT, and deserializes the engine in it. */
#pragma once

#include "session.h"

/* Whether the plan can run here. Without a GPU it is unavailable: it is built without one, so nobody expected one. */
pnen_status check_rtx_plan(const Plan *plan);

/* For a session on the manifest's plan, once that has been checked. */
pnen_status configure_rtx(OrtOptions *options, const Job *job);
