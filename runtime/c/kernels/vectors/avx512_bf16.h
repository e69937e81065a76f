/* AVX512-BF16, which multiplies a pair of BF16 numbers in each lane. `vectors.h` describes the operations. */
#ifndef PNEN_AVX512_BF16_H
#define PNEN_AVX512_BF16_H

#include "avx512.h"

enum { PACKED = 2, PANEL_VECTORS = 4 };

INLINE void put_operands(float *words, vec x) {
    const __m256bh narrow = _mm512_cvtneps_pbh(x);
    __builtin_memcpy(words, &narrow, sizeof narrow);
}

INLINE vec add_product(vec sum, const float *a, vec b) {
    return _mm512_dpbf16_ps(sum, (__m512bh)((bits){0} + *(const bf16_pair *)a), (__m512bh)b);
}

INLINE pairs join_rounded(vec low, vec high) {
    return (pairs)_mm512_cvtne2ps_pbh(high, low);
}

INLINE pairs to_pairs(vec even, vec odd) {
    typedef uint16_t halves __attribute__((vector_size(64)));
    const halves zip = {0, 16, 1, 17, 2,  18, 3,  19, 4,  20, 5,  21, 6,  22, 7,  23,
                        8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31};
    return (pairs)_mm512_permutexvar_epi16((__m512i)zip, (__m512i)join_rounded(even, odd));
}

/* LANES BF16 numbers, each in the low half of a lane. Only training reads BF16 from memory. */
INLINE bits widen(const bf16 *x) {
    return (bits)_mm512_cvtepu16_epi32(_mm256_loadu_si256((const __m256i *)x));
}

#endif
