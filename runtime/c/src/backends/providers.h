/* The back ends, each in the file of its name. A probe says what it would run on.
 *
 * PNEN_ERROR_UNAVAILABLE means that this machine is not set up for it; any other failure, that it should have worked.
 */
#pragma once

#include "backend.h"

#define EACH_BACKEND(X) X(tensorrt) X(cuda) X(webgpu) X(openvino) X(cpu) /* in the order in which they are tried */

#define DECLARE(name)                                                                                                  \
    pnen_status probe_##name(Path *description);                                                                       \
    pnen_status open_##name(const Job *job, Backend *backend);
EACH_BACKEND(DECLARE)
#undef DECLARE

/* What runs the plans of "tensorrt" or of "rtx". */
pnen_status probe_builder(const char *builder, Path *description);

/* The instruction set of libpnen's own operators. */
pnen_status probe_kernels(bool bf16, Path *description);

/* Unavailable unless WebGPU has a real GPU: a software device is for those who name that back end. */
pnen_status require_webgpu_gpu(void);
