/* onnxruntime on the CPU, with its own operators or with libpnen's. */
#include "allocator.h"
#include "operators.h"
#include "providers.h"
#include "session.h"

static bool wants_bf16(const Job *job) {
    return same(job->variant->precision, "bf16");
}

static pnen_status configure(OrtOptions *options, const Job *job) {
    const int threads = job->threads ? job->threads : os_usable_cores();
    TRY(use_pool(options));
    return job->variant->kernels ? checked(pnen_kernels_register(options, ort.base, wants_bf16(job), threads))
                                 : PNEN_OK;
}

pnen_status probe_cpu(Path *description) {
    TRY(load_onnxruntime());
    *description = path_of("onnxruntime %s on %s", ort.version, os_cpu_model().text);
    return PNEN_OK;
}

pnen_status probe_kernels(bool bf16, Path *description) {
    const char *text;
    const int state = pnen_kernels_probe(bf16, &text);
    *description = path_of("%s", text);
    return state == KERNELS_USABLE
               ? PNEN_OK
               : fail(state == KERNELS_ABSENT ? PNEN_ERROR_UNAVAILABLE : PNEN_ERROR_BACKEND, "%s", text);
}

pnen_status open_cpu(const Job *job, Backend *backend) {
    Path unused;
    TRY(load_onnxruntime());
    if (job->variant->kernels) TRY(probe_kernels(wants_bf16(job), &unused));
    backend->rounds_by_contrast = job->variant->kernels && wants_bf16(job);
    backend->concurrent = backend->stoppable = true;
    return open_graph(job, configure, backend);
}
