/* The buffers of a plan for frames: pinned on the host, and at fixed addresses on the GPU, as a CUDA graph needs.
 * Written from NVIDIA's and onnxruntime's documentation; it has not run on a GPU. */
#pragma once

#include "session.h"

typedef struct {
    void *context; /* the GPU's primary one, which onnxruntime uses too; null until it is retained */
    int device;
    OrtMemory *memory;
    size_t input_size, output_size;
    FrameTensors on_gpu;
    uint8_t *input, *output; /* pinned */
} DeviceFrames;

/* `frames` starts as zeros. Whatever the result, the caller closes it. */
pnen_status open_device_frames(DeviceFrames *frames, size_t input_size, size_t output_size);
void close_device_frames(DeviceFrames *frames);

/* Between two addresses, which are pinned or on the GPU, after the work on `stream`. It returns when it is done. */
pnen_status run_device_frame(DeviceFrames *frames, Backend *backend, const Manifest *manifest, FrameTensors ends,
                             void *stream);
