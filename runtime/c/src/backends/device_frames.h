/* A plan for frames in onnxruntime, with buffers that are pinned on the host, and at fixed addresses on the GPU as a
 * CUDA graph needs. Written from NVIDIA's and onnxruntime's documentation; it has not run on a GPU. */
#pragma once

#include "session.h"

/* Give such buffers to a back end that is a session. */
pnen_status add_device_frames(Backend *backend, const Frames *frames);
