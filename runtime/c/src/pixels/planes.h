/* The inner loops between a picture's samples and runs of floats. */
#pragma once

#include "base/basics.h"

enum { MOST_CHANNELS = 4 };

/* Samples of `size` 4 are floats, and keep their values. Those of 1 and 2 are integers from 0 to `white`, moved up by
 * `shift` bits. They are scaled to [0, 1], and clipped and rounded on the way back. */
typedef struct {
    size_t size;
    unsigned white, shift;
} Depth;

/* `count` pixels of 1 to 4 interleaved `channels`, `step` bytes apart. No two buffers overlap. */
void split_pixels(const void *pixels, Depth depth, size_t channels, ptrdiff_t step, size_t count, float *const runs[]);
void join_pixels(void *pixels, Depth depth, size_t channels, ptrdiff_t step, size_t count, float *const runs[]);

/* The largest magnitude, which is not finite if any value is not. */
float largest_magnitude(const float *values, size_t count);

static inline float clipped(float value) {
    value = value > 0 ? value : 0;
    return value < 1 ? value : 1;
}
