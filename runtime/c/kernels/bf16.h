/* Rounding floats to BF16, in the two layouts that products of pairs take. */
#ifndef PNEN_BF16_H
#define PNEN_BF16_H

#include <stdint.h>

#include "simd.h"

typedef uint16_t bf16 __attribute__((may_alias));
typedef uint32_t bf16_pair __attribute__((may_alias));
typedef bf16_pair pairs __attribute__((vector_size(64), aligned(2), may_alias));

enum { DEPTH = 2 * LANES }; /* the BF16 numbers in a vector */

/* The floats from x[first] on that lie before x[count], then zeros. */
INLINE vec load_before(const float *x, ptrdiff_t first, ptrdiff_t count) {
    if (first >= count) return (vec){0};
    return _mm512_maskz_loadu_ps((uint16_t)((1u << smaller(LANES, count - first)) - 1), x + first);
}

/* Rounds `count` floats to BF16, and pads them with zeros to a multiple of DEPTH. */
INLINE void to_bf16(const float *x, ptrdiff_t count, bf16 *out) {
    ptrdiff_t i = 0;
    for (; i + DEPTH <= count; i += DEPTH)
        *(pairs *)(out + i) = (pairs)_mm512_cvtne2ps_pbh(VEC(x + i + LANES), VEC(x + i));
    if (i < count)
        *(pairs *)(out + i) = (pairs)_mm512_cvtne2ps_pbh(load_before(x, i + LANES, count), load_before(x, i, count));
}

/* Two vectors, rounded to BF16, as pairs with the even one in the low half. */
INLINE pairs to_pairs(vec even, vec odd) {
    typedef uint16_t halves __attribute__((vector_size(64)));
    const halves zip = {0, 16, 1, 17, 2,  18, 3,  19, 4,  20, 5,  21, 6,  22, 7,  23,
                        8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31};
    return (pairs)_mm512_permutexvar_epi16((__m512i)zip, (__m512i)_mm512_cvtne2ps_pbh(odd, even));
}

#endif
