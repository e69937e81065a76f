/* AVX-512F. `vectors.h` describes the operations. */
#ifndef PNEN_AVX512_H
#define PNEN_AVX512_H

enum { LANES = 16, MOST_VECTORS = 4 }; /* 32 registers hold 24 sums */
#ifndef BF16_PRODUCTS
enum { PANEL_VECTORS = 2 };
#endif

#include "sse.h"

INLINE vec at_least(vec floor, vec x) {
    return _mm512_max_ps(floor, x);
}

INLINE vec at_most(vec ceiling, vec x) {
    return _mm512_min_ps(ceiling, x);
}

INLINE vec square_root(vec x) {
    return _mm512_sqrt_ps(x);
}

INLINE vec load_fewer(const float *x, ptrdiff_t count) {
    return _mm512_maskz_loadu_ps((uint16_t)((1u << count) - 1), x);
}

INLINE void store_fewer(float *y, vec x, ptrdiff_t count) {
    _mm512_mask_storeu_ps(y, (uint16_t)((1u << count) - 1), x);
}

#endif
