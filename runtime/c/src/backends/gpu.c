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

OsSharedLock nvidia_device = OS_SHARED_LOCK_INIT;

pnen_status check_builder(const char *builder, const Gpu *gpu) {
    if (is_before_turing(gpu))
        return fail(PNEN_ERROR_BACKEND,
                    "%s needs a Turing GPU (compute capability 7.5) or later, and this is %s (%d.%d)",
                    product_of(builder), gpu->name, gpu->major, gpu->minor);
    const bool for_rtx =
        gpu->major < 9 ? gpu->major == 7 || gpu->minor != 7 : gpu->major >= 12; /* 8.7 is Jetson Orin */
    if (!same(builder, "rtx") || for_rtx) return PNEN_OK;
    return fail(PNEN_ERROR_UNAVAILABLE,
                "TensorRT-RTX has no code for %s (compute capability %d.%d), whose plans need TensorRT itself: install "
                "pnen with the extra [gpu], and export with --builder tensorrt",
                gpu->name, gpu->major, gpu->minor);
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

/* Only those of the CUDA that onnxruntime was built with: torch may have brought another's, under some of the same
 * names. From CUDA 13 on they share one folder, and before it each has its own. */
void preload_cuda(void) {
    static const struct {
        const char *folder, *library;
    } parts[] = {
        /* Each after those that it needs. */
        {"cuda_runtime", CUDART},
        {"nvjitlink", OS_CUDA_LIBRARY("nvJitLink")},
        {"cuda_nvrtc", OS_CUDA_LIBRARY("nvrtc")},
        {"cublas", OS_CUDA_LIBRARY("cublasLt")},
        {"cublas", OS_CUDA_LIBRARY("cublas")},
        {"curand", OS_CUDA_LIBRARY("curand")},
        {"cufft", OS_CUDA_LIBRARY("cufft")},
    };
    int major = linked_major(ort.folder.text, CUDART);
    if (!major) major = *find_in(ort.packages.text, "nvidia/cu13").text ? 13 : 12;
    for (size_t i = 0; i < COUNT(parts); i++) {
        const Path folder =
            major >= 13 ? path_of("cu%d/" OS_CUDA_13_FOLDER, major) : path_of("%s/" OS_CUDA_12_FOLDER, parts[i].folder);
        preload(path_of("nvidia/%s/%s*", folder.text, parts[i].library).text);
    }
    preload("nvidia/cudnn/" OS_CUDA_12_FOLDER "/" OS_CUDA_LIBRARY("cudnn") "*");
}

pnen_status check_cudnn(void) {
    if (!*find_in(ort.packages.text, "nvidia_cudnn_cu12-*.dist-info").text ||
        !*find_in(ort.packages.text, "nvidia_cudnn_cu13-*.dist-info").text)
        return PNEN_OK;
    return fail(PNEN_ERROR_BACKEND, "nvidia-cudnn-cu12 and nvidia-cudnn-cu13 are both installed, and overwrite each "
                                    "other: uninstall both, then install the one for onnxruntime's CUDA (docs/gpu.md)");
}
