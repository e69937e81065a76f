#include "gpu.h"

#include <ctype.h>

#include "onnxruntime.h"

enum { STUB_LIBRARY = 34, NO_DEVICE = 100 };                           /* CUresult */
enum { COMPUTE_CAPABILITY_MAJOR = 75, COMPUTE_CAPABILITY_MINOR = 76 }; /* CUdevice_attribute */

typedef struct {
    int (*cuInit)(unsigned flags);
    int (*cuDeviceGet)(int *device, int ordinal);
    int (*cuDeviceGetName)(char *name, int size, int device);
    int (*cuDeviceGetAttribute)(int *value, int attribute, int device);
    int (*cuDriverGetVersion)(int *version);
} Driver;

static pnen_status look_up(void *library, const char *name, void *function) {
    if (os_find_function(library, name, function)) return PNEN_OK;
    return fail(PNEN_ERROR_BACKEND, "the NVIDIA driver has no %s", name);
}

static pnen_status answer(const char *function, int result) {
    if (result == NO_DEVICE || result == STUB_LIBRARY) return fail(PNEN_ERROR_UNAVAILABLE, "no NVIDIA GPU is visible");
    return result ? fail(PNEN_ERROR_BACKEND, "the NVIDIA driver fails: %s gives error %d", function, result) : PNEN_OK;
}

#define CALL(function, ...)                                                                                            \
    do {                                                                                                               \
        TRY(look_up(library, #function, &driver.function));                                                            \
        TRY(answer(#function, driver.function(__VA_ARGS__)));                                                          \
    } while (0)

pnen_status find_gpu(Gpu *gpu) {
    void *library = os_load_library(OS_NVIDIA_DRIVER, NULL);
    if (!library) return fail(PNEN_ERROR_UNAVAILABLE, "no NVIDIA driver is installed");
    Driver driver;
    int device;
    CALL(cuInit, 0);
    CALL(cuDeviceGet, &device, 0);
    CALL(cuDeviceGetName, gpu->name, (int)sizeof gpu->name, device);
    CALL(cuDeviceGetAttribute, &gpu->major, COMPUTE_CAPABILITY_MAJOR, device);
    CALL(cuDeviceGetAttribute, &gpu->minor, COMPUTE_CAPABILITY_MINOR, device);
    CALL(cuDriverGetVersion, &gpu->cuda);
    return PNEN_OK;
}

#define OTHER_PACKAGES "install the CUDA 12 packages (docs/gpu.md)"

pnen_status check_cuda(const char *user, int major, const Gpu *gpu) {
    if (major >= 13 && is_before_turing(gpu))
        return fail(PNEN_ERROR_BACKEND,
                    "%s uses CUDA %d, which needs a Turing GPU or later, and this is %s (%d.%d): " OTHER_PACKAGES, user,
                    major, gpu->name, gpu->major, gpu->minor);
    if (gpu->cuda / 1000 >= major) return PNEN_OK;
    const char *driver = major == 12   ? "NVIDIA driver 525 or later"
                         : major == 13 ? "NVIDIA driver 580 or later"
                                       : "a later NVIDIA driver";
    return fail(PNEN_ERROR_BACKEND, "%s uses CUDA %d, which needs %s, and this one stops at CUDA %d.%d: update it%s",
                user, major, driver, gpu->cuda / 1000, gpu->cuda % 1000 / 10,
                gpu->cuda / 1000 == 12 ? ", or " OTHER_PACKAGES : "");
}

/* The C API does not say. TensorRT's provider is the small one of the two, and names every library that it needs. */
int linked_major(const char *folder, const char *library) {
    Bytes provider;
    if (read_file(path_of("%s/" OS_LIBRARY("onnxruntime_providers_tensorrt"), folder).text, &provider)) return 0;
    const size_t length = strlen(library);
    int major = 0;
    for (size_t start = 0; !major && start + length < provider.size; start++) {
        if (memcmp(provider.data + start, library, length)) continue;
        for (size_t at = start + length; at < provider.size && isdigit(provider.data[at]) && major < 1000; at++)
            major = major * 10 + provider.data[at] - '0';
    }
    free_bytes(provider);
    return major;
}

void *preload(const char *pattern) {
    Path library = find_in(ort.packages.text, pattern);
    return *library.text ? os_load_library(library.text, NULL) : NULL;
}

void preload_cuda(void) {
    /* Each after those that it needs. */
    static const char *const names[] = {"cudart", "nvJitLink", "nvrtc", "cublasLt",
                                        "cublas", "curand",    "cufft", "cudnn"};
    for (size_t i = 0; i < COUNT(names); i++) preload(path_of("nvidia/*/lib/lib%s.so.*", names[i]).text);
}
