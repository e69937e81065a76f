/* The back ends. Each is an onnxruntime session with its own provider, opened in the file of its name. */
#pragma once

#include "session.h"

pnen_status open_cpu(const Job *job, Backend *backend);
pnen_status open_openvino(const Job *job, Backend *backend);
pnen_status open_webgpu(const Job *job, Backend *backend);
pnen_status open_cuda(const Job *job, Backend *backend);
pnen_status open_tensorrt(const Job *job, Backend *backend);

pnen_status probe_tensorrt(void);

/* Unavailable unless WebGPU has a real GPU: a software device is for those who name that back end. */
pnen_status require_webgpu_gpu(void);
