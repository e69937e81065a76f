/* The matrix products of `attend.h` in FP32, on keys and values as they lie in memory. */
#ifndef PNEN_PRODUCTS_FP32_H
#define PNEN_PRODUCTS_FP32_H

#include "activations.h"
#include "panels.h"

enum { QUERIES = 128, KEYS = 16 * ROWS };

typedef struct {
    ptrdiff_t m, n, sum_rows, count;
    float *scores, *sums, *queries; /* a panel of queries is m×PANEL */
    const float *keys, *values;
} workspace;

INLINE ptrdiff_t workspace_floats(ptrdiff_t m, ptrdiff_t n) {
    return KEYS * PANEL + QUERIES * (n + m);
}

INLINE workspace open_workspace(ptrdiff_t m, ptrdiff_t n, float *scratch) {
    float *sums = scratch + KEYS * PANEL;
    return (workspace){.m = m, .n = n, .sum_rows = n, .scores = scratch, .sums = sums, .queries = sums + QUERIES * n};
}

INLINE void close_workspace(workspace *w) {
    (void)w;
}

INLINE void set_query(workspace *w, ptrdiff_t index, const float *query) {
    for (ptrdiff_t c = 0; c < w->m; c++) w->queries[(index / PANEL * w->m + c) * PANEL + index % PANEL] = query[c];
}

INLINE void set_keys(workspace *w, const float *keys, const float *values, ptrdiff_t count) {
    w->keys = keys, w->values = values, w->count = count;
}

INLINE void score(const workspace *w, ptrdiff_t panel) {
    multiply_rows(w->count, w->m, (matrix){w->keys, w->m, 1}, w->queries + panel * w->m * PANEL, w->scores, false);
}

INLINE void add_values(const workspace *w, float *sums, const vec peaks[VECTORS], vec totals[VECTORS]) {
    vec peak[VECTORS], total[VECTORS]; /* in registers, since a store of a vector may alias anything */
    for (int j = 0; j < VECTORS; j++) peak[j] = peaks[j], total[j] = totals[j];
    for (float *row = w->scores, *end = row + w->count * PANEL; row < end; row += PANEL)
        for (int j = 0; j < VECTORS; j++)
            total[j] += VEC(row + j * LANES) = exponential(VEC(row + j * LANES) - peak[j]);
    for (int j = 0; j < VECTORS; j++) totals[j] = total[j];
    multiply_rows(w->n, w->count, (matrix){w->values, 1, w->n}, w->scores, sums, true);
}

#endif
