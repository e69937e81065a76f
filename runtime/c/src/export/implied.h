/* The variants that a manifest has without listing them. */
#pragma once

#include "manifest.h"

/* Unless it lists WebGPU, twins of TensorRT's FP16 and FP32 variants follow those for NVIDIA's GPUs. */
pnen_status add_webgpu(Manifest *manifest);
