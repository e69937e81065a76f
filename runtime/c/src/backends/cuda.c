/* onnxruntime on an NVIDIA GPU. Written from its documentation; it has not run on a GPU. */
#include "gpu.h"
#include "providers.h"

static pnen_status configure(OrtOptions *options, const Job *job) {
    /* cuda.py has the reasons. */
    static const char *const keys[] = {"use_tf32", "cudnn_conv_algo_search", "arena_extend_strategy", "sdpa_kernel"};
    const char *const tf32 = same(job->variant->precision, "fp32") ? "0" : "1";
    const char *const values[] = {tf32, "HEURISTIC", "kSameAsRequested", "19"};
    OrtGpuOptions *cuda;
    TRY(checked(ort.CreateCUDAProviderOptions(&cuda)));
    pnen_status status = checked(ort.UpdateCUDAProviderOptions(cuda, keys, values, COUNT(keys)));
    if (!status) status = checked(ort.SessionOptionsAppendExecutionProvider_CUDA_V2(options, cuda));
    ort.ReleaseCUDAProviderOptions(cuda);
    return status;
}

pnen_status open_cuda(const Job *job, Backend *backend) {
    TRY(load_onnxruntime());
    if (!has_provider("CUDAExecutionProvider"))
        return fail(PNEN_ERROR_UNAVAILABLE, "onnxruntime-gpu is not installed: install pnen with the extra [gpu]");
    Gpu gpu;
    if (find_gpu(&gpu)) return PNEN_ERROR_BACKEND; /* whoever installed the GPU package expects a GPU */
    TRY(check_cuda("onnxruntime-gpu", linked_major(ort.folder.text, CUDART), &gpu));
    TRY(check_cudnn());
    preload_cuda();
    return open_graph(job, configure, backend);
}
