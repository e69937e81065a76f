/* What a model with memory keeps of a clip: its last output, before any strength. */
#pragma once

#include "tile.h"

/* Start from zeros. Tiles read their context from the last output while they write the next, so there are two. */
typedef struct {
    float *outputs[2];
    size_t planes, height, width;
    size_t frames; /* since it started afresh */
    bool luma;
    State state; /* in their place, while the graph for frames runs; a change between the two starts afresh */
} Memory;

/* Set the pair's `last` and `next`. A frame of another size or kind starts afresh. */
pnen_status prepare_memory(Memory *memory, const ModelSpec *spec, bool luma, Pair *pair);

void restart_memory(Memory *memory);
void free_memory(Memory *memory);
