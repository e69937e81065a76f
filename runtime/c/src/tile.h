/* One tile's way from the caller's image, through the network, into the caller's output; see arrays.py. */
#pragma once

#include "backends/backend.h"
#include "tiling.h"
#include "transparency.h"

/* Kept from tile to tile and frame to frame, so that a steady stream allocates nothing here. Start from zeros. */
typedef struct {
    float *floats;
    size_t capacity;
} Workspace;

/* What the tiles of one image share. */
typedef struct {
    const pnen_image *input, *output;
    bool opaque; /* then alpha needs no plane */
    Backdrop backdrop;
    double strength;
} Frame;

pnen_status run_tile(Backend *backend, const ModelSpec *spec, Workspace *workspace, const Frame *frame, Span row,
                     Span col);

void free_workspace(Workspace *workspace);
