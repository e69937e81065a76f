/* The inner loops between interleaved samples and planes of floats. Python calls them too; see planes.py. */
#pragma once

#include "../kernels/vectors/loops.h"
#include "basics.h"

enum { MOST_CHANNELS = 4 };

/* `count` pixels of 1 to 4 `channels`. Samples of `size` 1 and 2 are integers, which are scaled to [0, 1], and clipped
 * and rounded on the way back. Those of size 4 are floats, and keep their values. No two buffers overlap. */
void split_pixels(const void *pixels, size_t size, size_t channels, size_t count, float *const planes[]);
void join_pixels(void *pixels, size_t size, size_t channels, size_t count, float *const planes[]);

/* The largest magnitude, which is not finite if any value is not. */
float largest_magnitude(const float *values, size_t count);

static inline float clipped(float value) {
    value = value > 0 ? value : 0;
    return value < 1 ? value : 1;
}
