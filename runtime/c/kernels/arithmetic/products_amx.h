/* The matrix products of `attend.h` in BF16 on AMX. Scores, the softmax and all sums stay in FP32. */
#ifndef PNEN_PRODUCTS_AMX_H
#define PNEN_PRODUCTS_AMX_H

#include "activations.h"
#include "vectors/amx.h"

/* Keys are converted anew for each group of queries, so groups are large. */
enum { VECTORS = 2, PANEL = STRIP, QUERIES = 512, KEYS = 128 };

typedef struct {
    ptrdiff_t m, n, sum_rows, count;
    ptrdiff_t depth; /* m, padded */
    float *scores, *sums;
    bf16_pair *queries, *weights; /* a panel of queries is depth/2 × PANEL; the weights are KEYS/2 × PANEL */
    bf16 *keys, *values;          /* KEYS × depth, and transposed: sum_rows × count, padded */
} workspace;

INLINE ptrdiff_t workspace_floats(ptrdiff_t m, ptrdiff_t n) {
    const ptrdiff_t depth = round_up(m, DEPTH), rows = round_up(n, TILE);
    return KEYS * PANEL + QUERIES * rows + (QUERIES * depth + KEYS * (PANEL + depth + rows)) / 2;
}

INLINE workspace open_workspace(ptrdiff_t m, ptrdiff_t n, float *scratch) {
    workspace w = {.m = m, .n = n, .sum_rows = round_up(n, TILE), .depth = round_up(m, DEPTH), .scores = scratch};
    w.sums = w.scores + KEYS * PANEL;
    w.queries = (bf16_pair *)(w.sums + QUERIES * w.sum_rows);
    w.weights = w.queries + QUERIES * w.depth / 2;
    w.keys = (bf16 *)(w.weights + KEYS * PANEL / 2);
    w.values = w.keys + KEYS * w.depth;
    claim_tiles();
    return w;
}

INLINE void close_workspace(workspace *w) {
    (void)w;
    release_tiles();
}

INLINE void set_query(workspace *w, ptrdiff_t index, const float *query) {
    bf16_pair *row = (bf16_pair *)w->keys, *column = w->queries + index / PANEL * w->depth / 2 * PANEL + index % PANEL;
    to_bf16(query, w->m, w->keys); /* which are free until `set_keys` */
    for (ptrdiff_t c = 0; c < w->depth / 2; c++) column[c * PANEL] = row[c];
}

/* Keys and values past `count` are zeros, since even a weight of zero would pass on a stray NaN. */
INLINE void set_keys(workspace *w, const float *keys, const float *values, ptrdiff_t count) {
    const ptrdiff_t padded = round_up(count, DEPTH), n = w->n;
    w->count = count;
    for (ptrdiff_t k = 0; k < count; k++) to_bf16(keys + k * w->m, w->m, w->keys + k * w->depth);
    memset(w->keys + count * w->depth, 0, (size_t)((padded - count) * w->depth) * sizeof(bf16));
    for (ptrdiff_t c = 0; c < n; c += LANES)
        for (ptrdiff_t k = 0; k < padded; k += 2) {
            const vec even = k < count ? load_before(values + k * n, c, n) : (vec){0};
            const vec odd = k + 1 < count ? load_before(values + (k + 1) * n, c, n) : (vec){0};
            const pairs both = to_pairs(even, odd);
            for (int lane = 0; lane < LANES; lane++) *(bf16_pair *)(w->values + (c + lane) * padded + k) = both[lane];
        }
}

INLINE void score(const workspace *w, ptrdiff_t panel) {
    const bf16_pair *queries = w->queries + panel * w->depth / 2 * PANEL;
    for (ptrdiff_t k = 0; k < w->count; k += STRIP)
        multiply_tiles(STRIP, w->depth, w->keys + k * w->depth, queries, w->scores + k * PANEL, 0);
}

INLINE void add_values(const workspace *w, float *sums, const vec peaks[VECTORS], vec totals[VECTORS]) {
    const ptrdiff_t count = w->count, padded = round_up(count, DEPTH);
    for (int j = 0; j < VECTORS; j++) {
        const float *scores = w->scores + j * LANES;
        bf16_pair *weights = w->weights + j * LANES;
        vec peak = peaks[j], total = totals[j];
        for (ptrdiff_t k = 0; k < padded; k += 2) {
            const vec even = k < count ? exponential(VEC(scores + k * PANEL) - peak) : (vec){0};
            const vec odd = k + 1 < count ? exponential(VEC(scores + (k + 1) * PANEL) - peak) : (vec){0};
            const pairs both = *(pairs *)(weights + k / 2 * PANEL) = to_pairs(even, odd);
            total += (vec)(both << 16) + (vec)(both & 0xffff0000u); /* as rounded, so that the weights sum to one */
        }
        totals[j] = total;
    }
    for (ptrdiff_t c = 0; c < w->sum_rows; c += STRIP)
        multiply_tiles(smaller(STRIP, w->sum_rows - c), padded, w->values + c * padded, w->weights, sums + c * PANEL,
                       1);
}

#endif
