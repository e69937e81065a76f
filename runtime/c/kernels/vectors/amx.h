/* Matrix products of BF16 operands on AMX's tile registers, with FP32 sums.
 *
 * A is plain rows of BF16. B holds two rows in each 32-bit word, the even one in the low half. Every tile is 16 rows of
 * 64 bytes, so a product goes DEPTH deep at a step, and operands are padded with zeros to match. */
#ifndef PNEN_AMX_H
#define PNEN_AMX_H

#include "vectors.h"

#if defined(_tile_loadd_internal) && __SIZEOF_LONG__ < __SIZEOF_POINTER__
/* GCC's own pass the stride as a long, which on Windows is too short for an index register. */
#undef _tile_loadd
#undef _tile_stored
#define _tile_loadd(tile, base, stride)                                                                                \
    __asm__ volatile("tileloadd (%0,%1,1), %%tmm" #tile : : "r"(base), "r"((ptrdiff_t)(stride)))
#define _tile_stored(tile, base, stride)                                                                               \
    __asm__ volatile("tilestored %%tmm" #tile ", (%0,%1,1)" : : "r"(base), "r"((ptrdiff_t)(stride)) : "memory")
#endif

enum { TILE = 16, STRIP = 2 * TILE };

/* GCC does not know that these instructions read memory, and would drop or delay the stores that they depend on. */
INLINE void finish_stores(void) {
    __asm__ volatile("" ::: "memory");
}

INLINE void claim_tiles(void) {
    static const struct {
        uint8_t palette, start_row, reserved[14];
        uint16_t row_bytes[16];
        uint8_t rows[16];
    } shapes = {.palette = 1, .row_bytes = {64, 64, 64, 64, 64, 64, 64, 64}, .rows = {16, 16, 16, 16, 16, 16, 16, 16}};
    _tile_loadconfig(&shapes);
}

/* Otherwise every switch of threads saves 8 KiB of them. */
INLINE void release_tiles(void) {
    _tile_release();
}

/* A convolution keeps the sums of STRIP pixels in tiles 0 and 1, and if it is `wide`, those of their next TILE outputs
 * in tiles 2 and 3. `wide` should be a constant. */
INLINE void zero_tile_sums(bool wide) {
    _tile_zero(0);
    _tile_zero(1);
    if (wide) _tile_zero(2);
    if (wide) _tile_zero(3);
}

/* Adds DEPTH inputs of each pixel, `step` apart, times a tile of weights at `b`, and if `wide` another at `next_b`. */
INLINE void add_tile_products(bool wide, const bf16 *a, ptrdiff_t step, const bf16_pair *b, const bf16_pair *next_b) {
    _tile_loadd(6, b, 64);
    _tile_loadd(4, a, 2 * step);
    _tile_dpbf16ps(0, 4, 6);
    _tile_loadd(5, a + TILE * step, 2 * step);
    _tile_dpbf16ps(1, 5, 6);
    if (wide) _tile_loadd(7, next_b, 64);
    if (wide) _tile_dpbf16ps(2, 4, 7);
    if (wide) _tile_dpbf16ps(3, 5, 7);
}

INLINE void store_tile_sums(bool wide, float *sums) {
    _tile_stored(0, sums, 64);
    _tile_stored(1, sums + TILE * TILE, 64);
    if (wide) _tile_stored(2, sums + 2 * TILE * TILE, 64);
    if (wide) _tile_stored(3, sums + 3 * TILE * TILE, 64);
}

/* C (+)= A·B, where C is STRIP floats wide and B is STRIP pairs wide. `rows` is TILE or STRIP, and `depth`, the
 * length of a row of A, is a multiple of DEPTH. */
INLINE void multiply_tiles(ptrdiff_t rows, ptrdiff_t depth, const bf16 *a, const bf16_pair *b, float *c,
                           int accumulate) {
    const ptrdiff_t a_bytes = 2 * depth, bytes = 4 * STRIP;
    const int tall = rows > TILE;
    finish_stores();
    if (accumulate) {
        _tile_loadd(0, c, bytes);
        _tile_loadd(1, c + TILE, bytes);
        if (tall) _tile_loadd(2, c + TILE * STRIP, bytes);
        if (tall) _tile_loadd(3, c + TILE * STRIP + TILE, bytes);
    } else {
        _tile_zero(0);
        _tile_zero(1);
        _tile_zero(2);
        _tile_zero(3);
    }
    for (ptrdiff_t k = 0; k < depth; k += DEPTH) {
        _tile_loadd(4, a + k, a_bytes);
        _tile_loadd(6, b + k / 2 * STRIP, bytes);
        _tile_dpbf16ps(0, 4, 6);
        _tile_loadd(7, b + k / 2 * STRIP + TILE, bytes);
        _tile_dpbf16ps(1, 4, 7);
        if (tall) _tile_loadd(5, a + TILE * depth + k, a_bytes);
        if (tall) _tile_dpbf16ps(2, 5, 6);
        if (tall) _tile_dpbf16ps(3, 5, 7);
    }
    _tile_stored(0, c, bytes);
    _tile_stored(1, c + TILE, bytes);
    if (tall) _tile_stored(2, c + TILE * STRIP, bytes);
    if (tall) _tile_stored(3, c + TILE * STRIP + TILE, bytes);
}

#endif
