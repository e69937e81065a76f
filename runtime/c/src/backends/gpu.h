/* The first visible NVIDIA GPU, and NVIDIA's libraries where pip put them. */
#pragma once

#include "base/basics.h"
#include "os.h"
#include "pnen.h"

typedef struct {
    char name[256];
    int major, minor; /* compute capability */
    int cuda;         /* the newest that its driver runs: 12.4 is 12040 */
} Gpu;

pnen_status find_gpu(Gpu *gpu);

/* onnxruntime captures a CUDA graph in global mode, and fails if any other thread allocates or synchronises meanwhile.
 * So all work on the GPU shares this lock, and the calls that may capture hold it alone. */
extern OsSharedLock nvidia_device;

/* Refuse a GPU that the plans' `builder`, "tensorrt" or "rtx", has no code for. */
pnen_status check_builder(const char *builder, const Gpu *gpu);

static inline const char *product_of(const char *builder) {
    return same(builder, "rtx") ? "TensorRT-RTX" : "TensorRT";
}

/* Refuse a driver or GPU that `user`, built with this CUDA, would fail on without saying why. 0 is unknown. */
pnen_status check_cuda(const char *user, int major, const Gpu *gpu);

static inline bool is_before_turing(const Gpu *gpu) {
    return gpu->major * 10 + gpu->minor < 75;
}

#define CUDART OS_CUDA_LIBRARY("cudart")
#define NVINFER OS_TENSORRT_LIBRARY("nvinfer")

/* The major version of NVIDIA's `library`, such as CUDART, that the providers in `folder` link to, or 0. */
int linked_major(const char *folder, const char *library);

/* Load a library by a wildcard under onnxruntime's site-packages, if it is there, so that the provider that needs it
 * finds it already loaded. Returns its handle or null. */
void *preload(const char *pattern);
void preload_cuda(void);

/* Refuse the mixture that cuDNN's wheels for two CUDAs leave in their one folder. */
pnen_status check_cudnn(void);
