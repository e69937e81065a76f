#include "backend.h"

pnen_status open_backend(const Job *job, Backend *backend) {
    const char *name = job->variant->backend;
    if (same(name, "tensorrt")) return open_tensorrt(job, backend);
    if (same(name, "cuda")) return open_cuda(job, backend);
    if (same(name, "webgpu")) return open_webgpu(job, backend);
    if (same(name, "openvino")) return open_openvino(job, backend);
    if (same(name, "cpu")) return open_cpu(job, backend);
    return fail(PNEN_ERROR_UNAVAILABLE, "this pnen has no back end '%s'", name);
}
