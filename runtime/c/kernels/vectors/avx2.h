/* AVX2 with FMA. `vectors.h` describes the operations. */
#ifndef PNEN_AVX2_H
#define PNEN_AVX2_H

enum { LANES = 8, MOST_VECTORS = 2, PANEL_VECTORS = 2 }; /* 16 registers hold 12 sums */

#include "sse.h"

INLINE vec at_least(vec floor, vec x) {
    return _mm256_max_ps(floor, x);
}

INLINE vec at_most(vec ceiling, vec x) {
    return _mm256_min_ps(ceiling, x);
}

INLINE vec square_root(vec x) {
    return _mm256_sqrt_ps(x);
}

INLINE __m256i first_lanes(ptrdiff_t count) {
    return (__m256i)((bits){0, 1, 2, 3, 4, 5, 6, 7} < (unsigned)count);
}

INLINE vec load_fewer(const float *x, ptrdiff_t count) {
    return _mm256_maskload_ps(x, first_lanes(count));
}

INLINE void store_fewer(float *y, vec x, ptrdiff_t count) {
    _mm256_maskstore_ps(y, first_lanes(count), x);
}

#endif
