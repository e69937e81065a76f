/* Cutting a large image into overlapping tiles. */
#pragma once

#include "export/spec.h"
#include "pixels/rows.h"

/* Neighbouring tiles fade into each other over this many input pixels on each side of their border. */
enum { FEATHER = 16 };

/* One axis of the grid. */
typedef struct {
    size_t length, step, count;
    size_t read; /* what every tile reads, or 0 for what each needs */
} Axis;

typedef struct {
    Axis rows, cols;
} Grid;

/* A tile along one axis, in input pixels. */
typedef struct {
    Range read, write;
    size_t fade; /* the first `fade` pixels written fade in over the previous tile */
} Span;

/* Whether a graph of one oblong size takes it whole, on a back end with that `max_side`. */
bool fits_oblong(size_t height, size_t width, const ModelSpec *spec, size_t max_side);

/* The grid that computes the fewest pixels, with no tile above either limit. A `max_side` of 0 is none. */
Grid plan_tiles(size_t height, size_t width, const ModelSpec *spec, uint64_t max_pixels, size_t max_side);

/* The same tiles, each reading as much as any: cuDNN plans every convolution again when the shape changes. */
Axis evened(Axis axis, const ModelSpec *spec);

Span span_at(Axis axis, size_t index, const ModelSpec *spec);
