/* The vector operations of the instruction set that this file is compiled for. No intrinsic is used outside this
 * folder. The header of each instruction set defines the types of `types.h`, and:
 *
 *   LANES, MOST_VECTORS   the floats in a vector, and the vectors in a row of a product that stays in registers
 *   PANEL_VECTORS         the same for attention's products
 *   at_least(floor, x)    the larger of each lane; NaN in `x` stays NaN
 *   at_most(ceiling, x)   the smaller, likewise
 *   square_root(x)        of each lane
 *   load_fewer(x, count), store_fewer(y, x, count)           the first 0 < `count` < LANES lanes; the others load as 0
 *   low_halves(a, b), high_halves(a, b), transpose(rows)     shuffles of quads
 *   flush_denormals(), restore_float_modes(saved)            for this thread
 *
 * The factors of a matrix product are operands: floats, or BF16 numbers where BF16_PRODUCTS is defined. Their products
 * are added to sums in FP32. A word is the room of one float.
 *
 *   PACKED                      the operands in a word
 *   put_operands(words, x)      stores a vector as operands, in LANES / PACKED words
 *   add_product(sum, a, b)      adds to each lane the products of the word at `a` with that lane's word of `b`
 *
 * A convolution multiplies ROWS vectors of inputs, which lie in turn at `a`, by the filters at `b`. An instruction set
 * that has a better way than `add_product`'s defines OWN_BLOCK_PRODUCTS, and:
 *
 *   TOGETHER                            how many successive inputs' weights for one output lie side by side
 *   add_products(vectors, sums, a, b)   adds to sums[vectors][ROWS], in an order of its own
 *   order_sums(vectors, sums)           puts them in the order of the outputs, after the last `add_products`
 *
 * With BF16_PRODUCTS there are also:
 *
 *   join_rounded(low, high)        two vectors in BF16, one after the other
 *   to_pairs(even, odd)            the same, interleaved */
#ifndef PNEN_VECTORS_H
#define PNEN_VECTORS_H

#if defined(__aarch64__) && defined(BF16_PRODUCTS)
#include "neon_bf16.h"
#elif defined(__aarch64__)
#include "neon.h"
#elif defined(BF16_PRODUCTS)
#include "avx512_bf16.h"
#elif defined(__AVX512F__)
#include "avx512.h"
#else
#include "avx2.h"
#endif

/* `count` floats, then zeros. */
INLINE vec load_some(const float *x, ptrdiff_t count) {
    if (count >= LANES) return VEC(x);
    return load_fewer(x, count);
}

INLINE void store_some(float *y, vec x, ptrdiff_t count) {
    if (count >= LANES)
        VEC(y) = x;
    else
        store_fewer(y, x, count);
}

#ifdef BF16_PRODUCTS
/* The floats from x[first] on that lie before x[count], then zeros. */
INLINE vec load_before(const float *x, ptrdiff_t first, ptrdiff_t count) {
    if (first >= count) return (vec){0};
    return load_some(x + first, count - first);
}

/* Rounds `count` floats to BF16, and pads them with zeros to a multiple of DEPTH. */
INLINE void to_bf16(const float *x, ptrdiff_t count, bf16 *out) {
    ptrdiff_t i = 0;
    for (; i + DEPTH <= count; i += DEPTH) *(pairs *)(out + i) = join_rounded(VEC(x + i), VEC(x + i + LANES));
    if (i < count) *(pairs *)(out + i) = join_rounded(load_before(x, i, count), load_before(x, i + LANES, count));
}
#else
enum { PACKED = 1 };

INLINE void put_operands(float *words, vec x) {
    VEC(words) = x;
}

INLINE vec add_product(vec sum, const float *a, vec b) {
    return sum + *a * b;
}
#endif

enum { WORDS = LANES / PACKED }; /* that a vector takes up as operands */

/* Where the vector for the channels from `first` on starts, among `channels` ≥ LANES. If they do not fill the last
 * vector, it overlaps the one before, so that it never reaches past the pixel. */
INLINE ptrdiff_t vector_start(ptrdiff_t first, ptrdiff_t channels) {
    return smaller(first, channels - LANES);
}

/* Where a channel lies among the lanes of those vectors. One that two of them hold counts in the first. */
INLINE ptrdiff_t lane_of(ptrdiff_t channel, ptrdiff_t channels) {
    return channel < channels / LANES * LANES ? channel : channel + round_up(channels, LANES) - channels;
}

#ifndef OWN_BLOCK_PRODUCTS
enum { TOGETHER = PACKED };

INLINE void add_products(int vectors, vec sums[][ROWS], const float *a, const float *b) {
#pragma GCC unroll 2
    for (int k = 0; k < WORDS; k++, b += vectors * LANES)
        for (int i = 0; i < ROWS; i++)
            for (int j = 0; j < vectors; j++)
                sums[j][i] = add_product(sums[j][i], a + i * WORDS + k, VEC(b + j * LANES));
}

INLINE void order_sums(int vectors, vec sums[][ROWS]) {
    (void)vectors, (void)sums;
}
#endif

/* Keeps the compiler from working out beforehand all the addresses that follow from this one, and spilling them. */
INLINE const float *opaque(const float *address) {
    __asm__("" : "+r"(address));
    return address;
}

#endif
