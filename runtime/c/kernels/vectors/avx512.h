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

#endif
