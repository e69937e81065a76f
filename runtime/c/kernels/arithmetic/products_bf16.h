/* The matrix products of `attend.h` on pairs of BF16 numbers. Scores, the softmax and all sums stay in FP32. */
#ifndef PNEN_PRODUCTS_BF16_H
#define PNEN_PRODUCTS_BF16_H

#include "panels.h"

enum { QUERIES = 192, KEYS = 128 };

typedef struct {
    ptrdiff_t m, n, sum_rows, count;
    ptrdiff_t depth, key_row, value_row; /* in pairs: m, and the padded rows of keys and values */
    float *scores, *sums;
    float *queries, *keys; /* pairs of channels; a panel of queries is depth×PANEL */
    float *values;         /* pairs of keys */
} workspace;

INLINE ptrdiff_t workspace_floats(ptrdiff_t m, ptrdiff_t n) {
    return KEYS * PANEL + QUERIES * (n + (m + 1) / 2) + KEYS * (round_up(m, DEPTH) + round_up(n, LANES)) / 2;
}

INLINE workspace open_workspace(ptrdiff_t m, ptrdiff_t n, float *scratch) {
    workspace w = {.m = m, .n = n, .sum_rows = n, .depth = (m + 1) / 2, .scores = scratch};
    w.key_row = round_up(m, DEPTH) / 2, w.value_row = round_up(n, LANES);
    w.sums = w.scores + KEYS * PANEL;
    w.queries = w.sums + QUERIES * n;
    w.keys = w.queries + QUERIES * w.depth;
    w.values = w.keys + KEYS * w.key_row;
    return w;
}

INLINE void close_workspace(workspace *w) {
    (void)w;
}

INLINE void set_query(workspace *w, ptrdiff_t index, const float *query) {
    bf16_pair *column = (bf16_pair *)w->queries + index / PANEL * w->depth * PANEL + index % PANEL;
    to_bf16(query, w->m, (bf16 *)w->keys); /* which are free until `set_keys` */
    for (ptrdiff_t c = 0; c < w->depth; c++) column[c * PANEL] = ((bf16_pair *)w->keys)[c];
}

INLINE void set_keys(workspace *w, const float *keys, const float *values, ptrdiff_t count) {
    const ptrdiff_t n = w->n;
    w->count = count;
    for (ptrdiff_t k = 0; k < count; k++) to_bf16(keys + k * w->m, w->m, (bf16 *)(w->keys + k * w->key_row));
    for (ptrdiff_t k = 0; k < count; k += 2)
        for (ptrdiff_t c = 0; c < n; c += LANES) {
            const vec odd = k + 1 < count ? load_before(values + (k + 1) * n, c, n) : (vec){0};
            *(pairs *)(w->values + k / 2 * w->value_row + c) = to_pairs(load_before(values + k * n, c, n), odd);
        }
}

INLINE void score(const workspace *w, ptrdiff_t panel) {
    const float *queries = w->queries + panel * w->depth * PANEL;
    multiply_rows(w->count, w->depth, (matrix){w->keys, w->key_row, 1}, queries, w->scores, false);
}

/* As `exponential`, but within 2e-3, which is as close as BF16 holds it. */
INLINE vec rough_exponential(vec x) {
    const float rounder = 12582912 + 127;
    x = at_least((vec){0} - 100, x * 1.44269504f);
    const vec shifted = x + rounder, f = x - (shifted - rounder);
    return ((0.23842894f * f + 0.70344801f) * f + 1.00044314f) * (vec)((bits)shifted << 23);
}

/* The weights of two keys replace the scores of an earlier one. Their total is of the rounded weights. */
INLINE void add_values(const workspace *w, float *sums, const vec peaks[VECTORS], vec totals[VECTORS]) {
    const bf16_pair ones = 0x3f803f80;
    const ptrdiff_t count = w->count;
    float *scores = w->scores;
    vec peak[VECTORS], total[VECTORS];
    for (int j = 0; j < VECTORS; j++) peak[j] = peaks[j], total[j] = totals[j];
    for (ptrdiff_t k = 0; k < count; k += 2)
        for (int j = 0; j < VECTORS; j++) {
            const vec even = rough_exponential(VEC(scores + k * PANEL + j * LANES) - peak[j]);
            const vec odd =
                k + 1 < count ? rough_exponential(VEC(scores + (k + 1) * PANEL + j * LANES) - peak[j]) : (vec){0};
            const vec both = VEC(scores + k / 2 * PANEL + j * LANES) = (vec)to_pairs(even, odd);
            total[j] = add_product(total[j], (const float *)&ones, both);
        }
    for (int j = 0; j < VECTORS; j++) totals[j] = total[j];
    multiply_rows(w->n, (count + 1) / 2, (matrix){w->values, 1, w->value_row}, scores, sums, true);
}

#endif
