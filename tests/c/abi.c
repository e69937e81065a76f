/* Calls the entries of ort_abi.h that running a model on this machine does not reach, and checks by their answers
 * that each is the function that we take it for. Prints onnxruntime's version. */
#include "backends/onnxruntime.h"
#include "expect.h"

#define SAYS(call, words) EXPECT_ERROR(checked(call), PNEN_ERROR_BACKEND, words)

static const char *const KEY = "pnen_unknown_key", *const VALUE = "1";

static void devices(OrtOptions *options) {
    const OrtDevice *const *list, *cpu = NULL;
    size_t count = 0;
    EXPECT_OK(checked(ort.GetEpDevices(ort.env, &list, &count)));
    for (size_t i = 0; i < count; i++)
        if (same(ort.EpDevice_EpName(list[i]), "CPUExecutionProvider")) cpu = list[i];
    EXPECT(cpu && ort.HardwareDevice_Type(ort.EpDevice_Device(cpu)) == ORT_HARDWARE_CPU);
    const char *version = ort.GetKeyValue(ort.EpDevice_EpMetadata(cpu), "version");
    EXPECT(version && same(version, ort.version));
    EXPECT(!ort.GetKeyValue(ort.EpDevice_EpMetadata(cpu), "ov_device"));
    EXPECT_OK(checked(ort.SessionOptionsAppendExecutionProvider_V2(options, ort.env, &cpu, 1, &KEY, &VALUE, 1)));
    SAYS(ort.SessionOptionsAppendExecutionProvider_V2(options, ort.env, &cpu, 0, &KEY, &VALUE, 1), "OrtEpDevice");
    SAYS(ort.RegisterExecutionProviderLibrary(ort.env, "none", "/no/such/plugin.so"), "/no/such/plugin.so");
}

/* A build without a provider still answers in its name. */
static void absent_providers(OrtOptions *options) {
    OrtGpuOptions *gpu = NULL;
    if (!has_provider("CUDAExecutionProvider")) {
        SAYS(ort.CreateCUDAProviderOptions(&gpu), "CUDA");
        SAYS(ort.UpdateCUDAProviderOptions(gpu, &KEY, &VALUE, 1), "CUDA");
        ort.ReleaseCUDAProviderOptions(NULL);
    }
    if (!has_provider("TensorrtExecutionProvider")) {
        SAYS(ort.CreateTensorRTProviderOptions(&gpu), "TensorRT");
        SAYS(ort.UpdateTensorRTProviderOptions(gpu, &KEY, &VALUE, 1), "TensorRT");
        ort.ReleaseTensorRTProviderOptions(NULL);
    }
    if (!has_provider("OpenVINOExecutionProvider")) {
        EXPECT(checked(ort.SessionOptionsAppendExecutionProvider_OpenVINO_V2(options, &KEY, &VALUE, 1)));
        EXPECT(strcasestr(pnen_last_error(), "OpenVINO"));
    }
}

/* A build with them takes default options, or else names the provider whose libraries or GPU it misses. */
static void gpu_providers(OrtOptions *options) {
    OrtGpuOptions *gpu;
    if (has_provider("CUDAExecutionProvider")) {
        EXPECT_OK(checked(ort.CreateCUDAProviderOptions(&gpu)));
        EXPECT(!checked(ort.SessionOptionsAppendExecutionProvider_CUDA_V2(options, gpu)) ||
               strcasestr(pnen_last_error(), "CUDA"));
        ort.ReleaseCUDAProviderOptions(gpu);
    }
    if (has_provider("TensorrtExecutionProvider")) {
        EXPECT_OK(checked(ort.CreateTensorRTProviderOptions(&gpu)));
        EXPECT(!checked(ort.SessionOptionsAppendExecutionProvider_TensorRT_V2(options, gpu)) ||
               strcasestr(pnen_last_error(), "TensorRT"));
        ort.ReleaseTensorRTProviderOptions(gpu);
    }
}

int main(void) {
    OrtOptions *options;
    EXPECT_OK(load_onnxruntime());
    EXPECT(has_provider("CPUExecutionProvider") && !has_provider("none"));
    EXPECT(same(getenv("ORT_DISABLE_TELEMETRY"), "1"));
    EXPECT_OK(checked(ort.CreateSessionOptions(&options)));
    SAYS(ort.SetSessionGraphOptimizationLevel(options, 50), "graph_optimization_level");
    SAYS(ort.AddSessionConfigEntry(options, "", "1"), "key");
    devices(options);
    absent_providers(options);
    gpu_providers(options);
    ort.ReleaseSessionOptions(options);
    puts(ort.version);
    return 0;
}
