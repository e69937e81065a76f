/* Reading and writing a picture of any format as runs of floats: grey, or red, green and blue, and then any alpha. */
#pragma once

#include "picture.h"

typedef struct {
    size_t start, size;
} Range;

/* `count` pixels from (y, x). */
void load_run(const Picture *picture, size_t y, size_t x, size_t count, float *const runs[]);

/* Takes the rows of a rectangle from the top down, since halved chroma needs several at once. */
typedef struct {
    const Picture *picture;
    Range rows, cols;
    size_t top, left; /* so many rows and columns fade in over what the picture holds */
    size_t done;      /* rows */
    float *scratch;   /* writer_floats(cols.size) */
} Writer;

size_t writer_floats(size_t width);

/* The runs are spoiled. */
void write_row(Writer *writer, float *const runs[]);

/* The share of what is written at `position` of a fade. */
static inline float share(size_t position, size_t fade) {
    return position < fade ? ((float)position + 0.5f) / (float)fade : 1;
}

/* Between two pictures of one size and number of colours, which do not overlap. New alpha is opaque. */
pnen_status copy_pixels(const Picture *from, const Picture *to);

/* Whether it has alpha, and that is at its maximum everywhere. */
bool is_opaque(const Picture *picture);

/* Refuse NaN, infinity and samples that belie the depth. `*peak` gets the largest magnitude of floats, and else 1. */
pnen_status check_samples(const Picture *picture, float *peak);
