/* What Vulkan says of the device behind WebGPU on Linux; vulkan.py has the reasons. */
#pragma once

#include "basics.h"
#include "pnen.h"

typedef struct {
    char name[256];
    bool software;
    uint64_t buffer_limit; /* the most bytes that a shader can be given as one buffer */
} Adapter;

/* The one that WebGPU prefers, with the least limit among those that it might take instead. */
pnen_status find_adapter(Adapter *adapter);
