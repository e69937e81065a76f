/* AVX2 with FMA. `vectors.h` describes the operations. */
#ifndef PNEN_AVX2_H
#define PNEN_AVX2_H

enum { LANES = 8, MOST_VECTORS = 2, PANEL_VECTORS = 2 }; /* 16 registers hold 12 sums */

#include "sse.h"

INLINE vec at_least(vec floor, vec x) {
    return _mm256_max_ps(floor, x);
}

#endif
