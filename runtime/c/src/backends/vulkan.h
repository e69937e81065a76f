/* What Vulkan says of the device behind WebGPU on Linux. onnxruntime tells neither its limits nor whether it is
 * software: it lists any display controller as a GPU, even a server's, whose shaders then run on the CPU. */
#pragma once

#include "export/spec.h"
#include "pnen.h"

typedef struct {
    char name[256];
    bool software;
    uint64_t buffer_limit; /* the most bytes that a shader can be given as one buffer */
} Adapter;

/* The one that WebGPU prefers, with the least limit among those that it might take instead. */
pnen_status find_adapter(Adapter *adapter);

/* That of a tile whose whole working memory would fit in one buffer, so that each of its tensors does. */
size_t longest_side(uint64_t buffer_limit, uint64_t bytes_per_pixel, const ModelSpec *spec);
