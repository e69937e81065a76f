/* onnxruntime on the CPU, with its own operators or with libpnen's. */
#include "operators.h"
#include "os.h"
#include "providers.h"

static bool wants_bf16(const Job *job) {
    return same(job->variant->precision, "bf16");
}

static pnen_status configure(OrtOptions *options, const Job *job) {
    const int threads = job->threads ? job->threads : os_usable_cores();
    return job->variant->kernels ? checked(pnen_kernels_register(options, ort.base, wants_bf16(job), threads))
                                 : PNEN_OK;
}

pnen_status open_cpu(const Job *job, Backend *backend) {
    TRY(load_onnxruntime());
    const char *obstacle;
    const int state = job->variant->kernels ? pnen_kernels_probe(wants_bf16(job), &obstacle) : KERNELS_USABLE;
    if (state != KERNELS_USABLE)
        return fail(state == KERNELS_ABSENT ? PNEN_ERROR_UNAVAILABLE : PNEN_ERROR_BACKEND, "%s", obstacle);
    return open_graph(job, configure, backend);
}
