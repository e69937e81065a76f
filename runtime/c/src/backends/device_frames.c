#include "device_frames.h"

#include <stdlib.h>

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
    int (*cuMemsetD8Async)(void *target, unsigned char value, size_t size, void *stream);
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
                 FIND(cuMemsetD8Async) && FIND(cuStreamSynchronize);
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

typedef struct {
    OrtSession *session;
    void *context; /* the GPU's primary one, which onnxruntime uses too; null until it is retained */
    int device;
    OrtMemory *memory;
    size_t input_size, output_size, state_size;
    void *source, *target, *strength, *last, *next; /* on the GPU */
    void *pinned;
    bool has_strength;
    const Frame *frame; /* that is under way */
} DeviceFrames;

static pnen_status allocate(DeviceFrames *frames) {
    CALL(cuMemAlloc_v2, &frames->source, frames->input_size);
    CALL(cuMemAlloc_v2, &frames->target, frames->output_size);
    CALL(cuMemAlloc_v2, &frames->strength, sizeof(float));
    CALL(cuMemAllocHost_v2, &frames->pinned, frames->input_size + frames->output_size);
    if (!frames->state_size) return PNEN_OK;
    CALL(cuMemAlloc_v2, &frames->last, frames->state_size);
    CALL(cuMemAlloc_v2, &frames->next, frames->state_size);
    return PNEN_OK;
}

static pnen_status open_buffers(DeviceFrames *frames) {
    TRY(load_driver());
    TRY(checked(ort.CreateMemoryInfo("Cuda", ORT_DEVICE_ALLOCATOR, 0, ORT_DEFAULT_MEMORY, &frames->memory)));
    CALL(cuDeviceGet, &frames->device, 0);
    CALL(cuDevicePrimaryCtxRetain, &frames->context, frames->device);
    CALL(cuCtxPushCurrent_v2, frames->context);
    return leave_context(allocate(frames));
}

static void close_frames(Backend *backend) {
    DeviceFrames *frames = backend->handle;
    ort.ReleaseSession(frames->session);
    if (frames->context && !driver.cuCtxPushCurrent_v2(frames->context)) {
        void *const buffers[] = {frames->source, frames->target, frames->strength, frames->last, frames->next};
        for (size_t i = 0; i < COUNT(buffers); i++)
            if (buffers[i]) driver.cuMemFree_v2(buffers[i]);
        if (frames->pinned) driver.cuMemFreeHost(frames->pinned);
        leave_context(PNEN_OK);
    }
    if (frames->context) driver.cuDevicePrimaryCtxRelease_v2(frames->device);
    if (frames->memory) ort.ReleaseMemoryInfo(frames->memory);
    free(frames);
}

static void free_state(Backend *backend, void *address) {
    if (driver.cuCtxPushCurrent_v2(((DeviceFrames *)backend->handle)->context)) return;
    driver.cuMemFree_v2(address);
    leave_context(PNEN_OK);
}

/* Clips share the plan's buffers, so each has a copy of its own state. */
static pnen_status load_state(DeviceFrames *frames, State *state, void *stream) {
    if (!state->handle) {
        CALL(cuMemAlloc_v2, &state->handle, frames->state_size);
        CALL(cuMemsetD8Async, state->handle, 0, frames->state_size, stream);
    }
    CALL(cuMemcpyAsync, frames->last, state->handle, frames->state_size, stream);
    return PNEN_OK;
}

/* Between two addresses, which are pinned or on the GPU. onnxruntime computes on a stream of its own, and waits for
 * that before it returns. */
static pnen_status compute(void *untyped, FrameBuffers ends) {
    DeviceFrames *frames = untyped;
    void *stream = frames->frame->stream;
    State *state = frames->frame->state;
    const Tensor states[] = {state_tensor(STATE_NAME, frames->last, frames->frame),
                             state_tensor(NEXT_STATE_NAME, frames->next, frames->frame)};
    if (state) TRY(load_state(frames, state, stream));
    CALL(cuMemcpyHtoDAsync_v2, frames->strength, &frames->frame->strength, sizeof(float), stream);
    CALL(cuMemcpyAsync, frames->source, ends.source, frames->input_size, stream);
    CALL(cuStreamSynchronize, stream);
    TRY(run_frame_tensors(frames->session, frames->memory, frames->frame,
                          (FrameBuffers){frames->source, frames->target},
                          frames->has_strength ? frames->strength : NULL, states));
    if (state) CALL(cuMemcpyAsync, state->handle, frames->next, frames->state_size, stream);
    CALL(cuMemcpyAsync, ends.target, frames->target, frames->output_size, stream);
    CALL(cuStreamSynchronize, stream);
    return PNEN_OK;
}

static pnen_status run_on_frame(Backend *backend, const Frame *frame) {
    DeviceFrames *frames = backend->handle;
    const FrameBuffers pinned = {frames->pinned, (uint8_t *)frames->pinned + frames->input_size};
    frames->frame = frame;
    CALL(cuCtxPushCurrent_v2, frames->context);
    return leave_context(
        through_buffers(frame, frame->on_device ? (FrameBuffers){NULL, NULL} : pinned, compute, frames));
}

pnen_status add_device_frames(Backend *backend, const Frames *size) {
    static const BackendKind kind = {NULL, run_on_frame, close_frames, free_state};
    const ModelSpec *spec = &backend->spec;
    const size_t bytes = size->width * size->height * spec->channels;
    DeviceFrames *frames = malloc(sizeof *frames);
    if (!frames) return out_of_memory();
    *frames =
        (DeviceFrames){backend->handle, .input_size = bytes, .output_size = bytes * spec->scale * spec->scale,
                       .state_size = state_bytes(spec, size->width, size->height), .has_strength = has_strength(spec)};
    backend->kind = &kind, backend->handle = frames;
    const bool alone = begin_work(backend);
    const pnen_status status = open_buffers(frames);
    end_work(backend, alone);
    return status;
}
