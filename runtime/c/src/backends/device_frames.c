#include "device_frames.h"

enum { OUT_OF_MEMORY = 2 }; /* CUresult */

/* NVIDIA's driver, which needs no toolkit. With unified addressing, a CUdeviceptr is passed as a pointer is. */
typedef struct {
    int (*cuDeviceGet)(int *device, int ordinal);
    int (*cuDevicePrimaryCtxRetain)(void **context, int device);
    int (*cuDevicePrimaryCtxRelease_v2)(int device);
    int (*cuCtxPushCurrent_v2)(void *context);
    int (*cuCtxPopCurrent_v2)(void **context);
    int (*cuMemAlloc_v2)(void **address, size_t size);
    int (*cuMemFree_v2)(void *address);
    int (*cuMemAllocHost_v2)(void **address, size_t size);
    int (*cuMemFreeHost)(void *address);
    int (*cuMemcpyAsync)(void *target, const void *source, size_t size, void *stream);
    int (*cuMemcpyHtoDAsync_v2)(void *target, const void *source, size_t size, void *stream);
    int (*cuStreamSynchronize)(void *stream);
} Driver;

static Driver driver; /* constant once load_driver has succeeded */

#define FIND(function) os_find_function(library, #function, &driver.function)

static pnen_status load_driver(void) {
    static OsLock lock = OS_LOCK_INIT;
    static bool loaded;
    os_lock(&lock);
    void *library = loaded ? NULL : os_load_library(OS_NVIDIA_DRIVER, NULL);
    if (library)
        loaded = FIND(cuDeviceGet) && FIND(cuDevicePrimaryCtxRetain) && FIND(cuDevicePrimaryCtxRelease_v2) &&
                 FIND(cuCtxPushCurrent_v2) && FIND(cuCtxPopCurrent_v2) && FIND(cuMemAlloc_v2) && FIND(cuMemFree_v2) &&
                 FIND(cuMemAllocHost_v2) && FIND(cuMemFreeHost) && FIND(cuMemcpyAsync) && FIND(cuMemcpyHtoDAsync_v2) &&
                 FIND(cuStreamSynchronize);
    const bool usable = loaded;
    os_unlock(&lock);
    return usable ? PNEN_OK : fail(PNEN_ERROR_BACKEND, "the NVIDIA driver is absent, or lacks a call of CUDA 11");
}

static pnen_status answer(const char *function, int result) {
    if (result == OUT_OF_MEMORY) return fail(PNEN_ERROR_MEMORY, "out of GPU memory");
    return result ? fail(PNEN_ERROR_BACKEND, "the NVIDIA driver fails: %s gives error %d", function, result) : PNEN_OK;
}

#define CALL(function, ...) TRY(answer(#function, driver.function(__VA_ARGS__)))

/* The caller's thread gets back whatever context it had. */
static pnen_status leave_context(pnen_status status) {
    void *ours;
    driver.cuCtxPopCurrent_v2(&ours);
    return status;
}

static pnen_status allocate(DeviceFrames *frames) {
    void *pinned;
    CALL(cuMemAlloc_v2, &frames->on_gpu.input, frames->input_size);
    CALL(cuMemAlloc_v2, &frames->on_gpu.output, frames->output_size);
    CALL(cuMemAlloc_v2, &frames->on_gpu.strength, sizeof(float));
    CALL(cuMemAllocHost_v2, &pinned, frames->input_size + frames->output_size);
    frames->input = pinned, frames->output = frames->input + frames->input_size;
    return PNEN_OK;
}

pnen_status open_device_frames(DeviceFrames *frames, size_t input_size, size_t output_size) {
    frames->input_size = input_size, frames->output_size = output_size;
    TRY(load_driver());
    TRY(checked(ort.CreateMemoryInfo("Cuda", ORT_DEVICE_ALLOCATOR, 0, ORT_DEFAULT_MEMORY, &frames->memory)));
    CALL(cuDeviceGet, &frames->device, 0);
    CALL(cuDevicePrimaryCtxRetain, &frames->context, frames->device);
    CALL(cuCtxPushCurrent_v2, frames->context);
    return leave_context(allocate(frames));
}

void close_device_frames(DeviceFrames *frames) {
    if (frames->context && !driver.cuCtxPushCurrent_v2(frames->context)) {
        void *const buffers[] = {frames->on_gpu.input, frames->on_gpu.output, frames->on_gpu.strength};
        for (size_t i = 0; i < COUNT(buffers); i++)
            if (buffers[i]) driver.cuMemFree_v2(buffers[i]);
        if (frames->input) driver.cuMemFreeHost(frames->input);
        leave_context(PNEN_OK);
    }
    if (frames->context) driver.cuDevicePrimaryCtxRelease_v2(frames->device);
    if (frames->memory) ort.ReleaseMemoryInfo(frames->memory);
    *frames = (DeviceFrames){0};
}

/* onnxruntime computes on a stream of its own, and waits for that before it returns. */
static pnen_status run_in_context(DeviceFrames *frames, Backend *backend, const Manifest *manifest, FrameTensors ends,
                                  void *stream) {
    CALL(cuMemcpyHtoDAsync_v2, frames->on_gpu.strength, ends.strength, sizeof(float), stream);
    CALL(cuMemcpyAsync, frames->on_gpu.input, ends.input, frames->input_size, stream);
    CALL(cuStreamSynchronize, stream);
    TRY(run_frame_tensors(backend, manifest, frames->memory, frames->on_gpu));
    CALL(cuMemcpyAsync, ends.output, frames->on_gpu.output, frames->output_size, stream);
    CALL(cuStreamSynchronize, stream);
    return PNEN_OK;
}

pnen_status run_device_frame(DeviceFrames *frames, Backend *backend, const Manifest *manifest, FrameTensors ends,
                             void *stream) {
    CALL(cuCtxPushCurrent_v2, frames->context);
    return leave_context(run_in_context(frames, backend, manifest, ends, stream));
}
