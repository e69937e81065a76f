/* onnxruntime on an NVIDIA GPU. Written from its documentation; it has not run on a GPU. */
#include "gpu.h"
#include "providers.h"

static pnen_status configure(OrtOptions *options, const Job *job) {
    /* TF32 keeps 10 bits, which is not the FP32 that the gate measured; but turning it off takes every tensor-core
     * engine from the convolutions, FP16's too. The default, exhaustive search runs again for each new image size. */
    static const char *const keys[] = {"use_tf32", "cudnn_conv_algo_search", "arena_extend_strategy"};
    const char *const values[] = {same(job->variant->precision, "fp32") ? "0" : "1", "HEURISTIC", "kSameAsRequested"};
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
    preload_cuda();
    return open_graph(job, configure, backend);
}
