/* Cutting a large image into overlapping tiles. It gives the same tiles as tiling.py. */
#pragma once

#include "spec.h"

/* Neighbouring tiles fade into each other over this many input pixels on each side of their border. */
enum { FEATHER = 16 };

/* The share of a tile in the output pixel at `position` of those that it writes. */
static inline float share(size_t position, size_t fade) {
    return position < fade ? ((float)position + 0.5f) / (float)fade : 1;
}

/* One axis of the grid. */
typedef struct {
    size_t length, step, count;
    size_t read; /* what every tile reads, or 0 for what each needs */
} Axis;

typedef struct {
    Axis rows, cols;
} Grid;

typedef struct {
    size_t start, size;
} Range;

/* A tile along one axis, in input pixels. */
typedef struct {
    Range read, write;
    size_t fade; /* the first `fade` pixels written fade in over the previous tile */
} Span;

/* Tiles do not shrink below this, where eight ninths of the work is context. */
static inline size_t smallest_side(const ModelSpec *spec) {
    return 3 * spec->context;
}
static inline uint64_t smallest_tile(const ModelSpec *spec) {
    return (uint64_t)smallest_side(spec) * smallest_side(spec);
}

/* The most pixels that a network may pad a tile to, which is what its memory goes by. */
static inline uint64_t padded_pixels(size_t height, size_t width, const ModelSpec *spec) {
    return (uint64_t)divide_up(height, spec->align) * spec->align * divide_up(width, spec->align) * spec->align;
}

/* The grid that computes the fewest pixels, with no tile above either limit. A `max_side` of 0 is none. */
Grid plan_tiles(size_t height, size_t width, const ModelSpec *spec, uint64_t max_pixels, size_t max_side);

/* The same tiles, each reading as much as any: cuDNN plans every convolution again when the shape changes. */
Axis evened(Axis axis, const ModelSpec *spec);

Span span_at(Axis axis, size_t index, const ModelSpec *spec);
