/* One tile's way from the caller's pictures, through the network, into the caller's outputs. */
#pragma once

#include "pixels/transparency.h"
#include "tiling.h"
#include "watch.h"

/* A picture and the place for its result, which do not overlap. */
typedef struct {
    Picture input, output;
    bool opaque; /* then alpha needs no plane */
    Backdrop backdrop;
    /* In a clip, for a model with memory: the network's whole output on the frame before, and the place for this
     * one's. Each is planes of the input's size, for one of the network's images after another. */
    float *last, *next;
} Pair;

/* How a network is run on them. */
typedef struct {
    Backend *backend;
    double strength;
    Values values;
    bool luma;
    bool last_pass_only; /* of two, as a graph for frames does it */
    bool allows_nan;
    Watch *watch;
} Treatment;

/* How many planes of such a picture go through the network: 3 if either what it sees or the model has colour. */
size_t planes_of(const Picture *input, const ModelSpec *spec, bool luma);

/* The same tile of `count` pictures of one size and kind, as one batch. */
pnen_status run_tile(const Treatment *treatment, const Pair pairs[], size_t count, Span row, Span col);
