/* What can be done with a TensorRT plan without TensorRT: judging whether it fits, and wrapping it for onnxruntime. */
#pragma once

#include "export/manifest.h"
#include "gpu.h"

/* Versions are numbers here, as TensorRT gives them: 10.13.2 is 101302. */
#define VERSION_FORMAT "%d.%d.%d"
#define VERSION_PARTS(version) (version) / 10000, (version) / 100 % 100, (version) % 100

/* Refuse a plan that was built for another `version` of its builder, or another GPU, before that has to. The version
 * may leave out the last of its numbers, or be empty if it is not known. `bringer` is null, or the package that
 * brought the builder. */
pnen_status check_plan(const Plan *plan, const char *version, const char *bringer, const Gpu *gpu);

/* Refuse a TensorRT that is not the major version that onnxruntime's provider links to, if that is known. */
pnen_status check_provider(int linked, int tensorrt);

/* The ONNX model of one EPContext node that holds the plan, which is for `frames` unless that is null. The caller
 * frees it. */
pnen_status wrap_plan(Bytes plan, const ModelSpec *spec, const Frames *frames, Bytes *model);
