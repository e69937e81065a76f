/* NEON, which every aarch64 CPU has. `vectors.h` describes the operations. */
#ifndef PNEN_NEON_H
#define PNEN_NEON_H

#include <arm_neon.h>

enum { LANES = 4, MOST_VECTORS = 4, PANEL_VECTORS = 4 }; /* 32 registers hold 24 sums */

#include "types.h"

INLINE vec at_least(vec floor, vec x) {
    return vmaxq_f32(floor, x);
}

INLINE vec at_most(vec ceiling, vec x) {
    return vminq_f32(ceiling, x);
}

INLINE vec square_root(vec x) {
    return vsqrtq_f32(x);
}

INLINE vec load_fewer(const float *x, ptrdiff_t count) {
    return (vec){x[0], count > 1 ? x[1] : 0, count > 2 ? x[2] : 0, 0};
}

INLINE void store_fewer(float *y, vec x, ptrdiff_t count) {
    y[0] = x[0];
    if (count > 1) y[1] = x[1];
    if (count > 2) y[2] = x[2];
}

INLINE quad low_halves(quad a, quad b) {
    return (quad)vzip1q_f64((float64x2_t)a, (float64x2_t)b);
}

INLINE quad high_halves(quad a, quad b) {
    return (quad)vzip2q_f64((float64x2_t)a, (float64x2_t)b);
}

INLINE void transpose(quad rows[4]) {
    const quad even = vtrn1q_f32(rows[0], rows[1]), even_below = vtrn1q_f32(rows[2], rows[3]);
    const quad odd = vtrn2q_f32(rows[0], rows[1]), odd_below = vtrn2q_f32(rows[2], rows[3]);
    rows[0] = low_halves(even, even_below), rows[2] = high_halves(even, even_below);
    rows[1] = low_halves(odd, odd_below), rows[3] = high_halves(odd, odd_below);
}

INLINE void restore_float_modes(uint64_t saved) {
    __asm__ volatile("msr fpcr, %0" : : "r"(saved) : "memory");
}

INLINE uint64_t flush_denormals(void) {
    const uint64_t flush_to_zero = 1 << 24;
    uint64_t saved;
    __asm__ volatile("mrs %0, fpcr" : "=r"(saved));
    restore_float_modes(saved | flush_to_zero);
    return saved;
}

#define OWN_BLOCK_PRODUCTS
#ifndef BF16_PRODUCTS
enum { TOGETHER = 1 };

/* FMLA takes a factor from any lane of a register, so each row's inputs are loaded once: 22 loads for 96 products,
 * which a core with a single load port keeps up with. Each filter is loaded one step early, for the cores that run in
 * order. The sums, the inputs and those two filters fill the registers; GCC 12 spills two sums once in the 96. */
INLINE void add_products(int vectors, vec sums[][ROWS], const float *a, const float *b) {
    vec inputs[ROWS], next = VEC(b);
    UNROLLED for (int i = 0; i < ROWS; i++) inputs[i] = VEC(a + i * LANES);
    UNROLLED for (int step = 0; step < LANES * vectors; step++) {
        const vec filter = next;
        if (step + 1 < LANES * vectors) next = VEC(b + (step + 1) * LANES);
        UNROLLED for (int i = 0; i < ROWS; i++) sums[step % vectors][i] += inputs[i][step / vectors] * filter;
    }
}

INLINE void order_sums(int vectors, vec sums[][ROWS]) {
    (void)vectors, (void)sums;
}
#endif

#endif
