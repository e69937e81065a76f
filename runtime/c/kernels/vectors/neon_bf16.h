/* NEON with Armv8.6's BF16: Neoverse V1, N2 and later, and Cortex-A510, A710 and later. `vectors.h` describes the
 * operations. */
#ifndef PNEN_NEON_BF16_H
#define PNEN_NEON_BF16_H

#include "neon.h"

enum { PACKED = 2, TOGETHER = 4 };

INLINE void put_operands(float *words, vec x) {
    const bfloat16x4_t narrow = vcvt_bf16_f32(x);
    __builtin_memcpy(words, &narrow, sizeof narrow);
}

INLINE bfloat16x8_t as_bf16(vec words) {
    return vreinterpretq_bf16_f32(words);
}

INLINE vec add_product(vec sum, const float *a, vec b) {
    const uint32x2_t pair = {*(const bf16_pair *)a, 0}; /* a plain load, where a broadcast would take a vector unit */
    return vbfdotq_lane_f32(sum, as_bf16(b), vreinterpret_bf16_u32(pair), 0);
}

/* BFMMLA multiplies two rows of four inputs by two columns of four weights: twice the work of BFDOT, and four times
 * that of FMLA. So until `order_sums`, the sums of an even row hold the first two outputs of both it and the next row,
 * and those of the odd row hold the last two of both. */
INLINE void add_products(int vectors, vec sums[][ROWS], const float *a, const float *b) {
    UNROLLED for (int j = 0; j < vectors; j++) {
        UNROLLED for (int half = 0; half < 2; half++) {
            const bfloat16x8_t filters = as_bf16(VEC(b + (2 * j + half) * LANES));
            UNROLLED for (int i = 0; i < ROWS; i += 2) {
                sums[j][i + half] = vbfmmlaq_f32(sums[j][i + half], as_bf16(VEC(a + i / 2 * LANES)), filters);
            }
        }
    }
}

INLINE void order_sums(int vectors, vec sums[][ROWS]) {
    UNROLLED for (int j = 0; j < vectors; j++) {
        UNROLLED for (int i = 0; i < ROWS; i += 2) {
            const vec first = sums[j][i], last = sums[j][i + 1];
            sums[j][i] = low_halves(first, last), sums[j][i + 1] = high_halves(first, last);
        }
    }
}

INLINE pairs join_rounded(vec low, vec high) {
    return (pairs)vreinterpretq_u32_bf16(vcvtq_high_bf16_f32(vcvtq_low_bf16_f32(low), high));
}

INLINE pairs to_pairs(vec even, vec odd) {
    return (pairs)vzip1q_u16(vreinterpretq_u16_bf16(vcvtq_low_bf16_f32(even)),
                             vreinterpretq_u16_bf16(vcvtq_low_bf16_f32(odd)));
}

#endif
