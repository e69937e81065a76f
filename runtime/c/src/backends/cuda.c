/* onnxruntime on an NVIDIA GPU. Written from its documentation; it has not run on a GPU. */
#include "gpu.h"
#include "host.h"
#include "providers.h"
#include "session.h"

static pnen_status configure(OrtOptions *options, const Job *job) {
    const char *const settings[][2] = {
        /* TF32 keeps 10 bits, which is not the FP32 that the gate measured. But turning it off takes every tensor-core
         * engine from the convolutions, FP16's too. */
        {"use_tf32", same(job->variant->precision, "fp32") ? "0" : "1"},
        {"cudnn_conv_algo_search", "HEURISTIC"}, /* the exhaustive default runs again for each new image size */
        {"arena_extend_strategy", "kSameAsRequested"},
        /* Flash, efficient or unfused. From compute capability 9.0 on it would prefer cuDNN's attention, which is
         * planned for each shape. */
        {"sdpa_kernel", "19"},
    };
    const char *keys[COUNT(settings)], *values[COUNT(settings)];
    for (size_t i = 0; i < COUNT(settings); i++) keys[i] = settings[i][0], values[i] = settings[i][1];
    OrtGpuOptions *cuda;
    TRY(checked(ort.CreateCUDAProviderOptions(&cuda)));
    pnen_status status = checked(ort.UpdateCUDAProviderOptions(cuda, keys, values, COUNT(keys)));
    if (!status) status = checked(ort.SessionOptionsAppendExecutionProvider_CUDA_V2(options, cuda));
    ort.ReleaseCUDAProviderOptions(cuda);
    return status;
}

pnen_status probe_cuda(Path *description) {
    TRY(load_onnxruntime());
    if (!has_provider("CUDAExecutionProvider"))
        return fail(PNEN_ERROR_UNAVAILABLE,
                    "onnxruntime-gpu is not installed: install pnen with the extra [cuda] or [gpu]");
    Gpu gpu;
    if (find_gpu(&gpu)) return PNEN_ERROR_BACKEND; /* whoever installed the GPU package expects a GPU */
    TRY(check_cuda("onnxruntime-gpu", linked_major(ort.folder.text, CUDART), &gpu));
    *description = path_of("onnxruntime %s on %s", ort.version, gpu.name);
    return check_cudnn();
}

pnen_status open_cuda(const Job *job, Backend *backend) {
    Path unused;
    TRY(probe_cuda(&unused));
    if (has_host())
        TRY(ask_host(&(Request){.question = ASK_PRELOAD}));
    else
        preload_cuda();
    backend->device = &nvidia_device;
    return open_graph(job, configure, backend);
}
