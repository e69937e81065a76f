/* softmax(Q·Kᵀ)·V for a group of queries and one set of keys.
 *
 * Queries lie across the vector lanes, so the softmax needs no sum across lanes. It runs along the keys with a running
 * maximum, so scores of any size are safe.
 *
 * The two matrix products come from a header that defines PANEL, QUERIES, KEYS and a `workspace` with:
 *   scores  for one panel of queries, KEYS×PANEL      sums  for each panel, `sum_rows`×PANEL
 *   set_query, set_keys  take the operands            score, add_values  multiply them for one panel */
#ifndef PNEN_ATTEND_H
#define PNEN_ATTEND_H

#include <math.h>
#include <string.h>

#include "activations.h"
#if defined(AMX_PRODUCTS)
#include "products_amx.h"
#elif defined(BF16_PRODUCTS)
#include "products_bf16.h"
#else
#include "products_fp32.h"
#endif

/* Queries that attend to one set of keys, each with the share that its result has in its pixel. */
typedef struct {
    ptrdiff_t count, pixels[QUERIES];
    float shares[QUERIES];
    const float *loaded; /* the map whose queries at these pixels the workspace still holds, or NULL */
} group;

/* Raises a panel's running maximum to cover its new scores, and shrinks what it has summed so far to match. */
INLINE void raise_peaks(const workspace *w, float *sums, vec peaks[VECTORS], vec totals[VECTORS]) {
    vec peak[VECTORS];
    for (int j = 0; j < VECTORS; j++) peak[j] = peaks[j];
    for (ptrdiff_t k = 0; k < w->count; k++)
        for (int j = 0; j < VECTORS; j++) peak[j] = at_least(peak[j], VEC(w->scores + k * PANEL + j * LANES));
    for (int j = 0; j < VECTORS; j++) {
        const vec decay = exponential(peaks[j] - peak[j]);
        peaks[j] = peak[j];
        totals[j] *= decay;
        for (ptrdiff_t c = 0; c < w->n; c++) VEC(sums + c * PANEL + j * LANES) *= decay;
    }
}

/* Adds the results of up to four queries, from `first` on, to their pixels: four channels at a time, transposed. */
INLINE void add_results(const attention_job *job, ptrdiff_t level, const group *g, ptrdiff_t first, const float *sums,
                        const float *totals) {
    const ptrdiff_t n = job->value_width, count = smaller(4, g->count - first);
    float *y[4], factors[4];
    for (ptrdiff_t i = 0; i < count; i++) {
        y[i] = job->y + (g->pixels[first + i] * job->levels + level) * n;
        factors[i] = g->shares[first + i] / totals[i];
    }
    ptrdiff_t c = 0;
    for (; count == 4 && c + 4 <= n; c += 4) {
        quad rows[4];
        for (int j = 0; j < 4; j++) rows[j] = QUAD(sums + (c + j) * PANEL);
        transpose(rows);
        for (int i = 0; i < 4; i++) QUAD(y[i] + c) += factors[i] * rows[i];
    }
    for (; c < n; c++)
        for (ptrdiff_t i = 0; i < count; i++) y[i][c] += factors[i] * sums[c * PANEL + i];
}

/* Adds the group's results at one level to the output. */
static void attend(const attention_job *job, ptrdiff_t level, group *g, const float *keys, const float *values,
                   ptrdiff_t key_count, float *scratch) {
    const ptrdiff_t m = job->key_width, n = job->value_width, panels = round_up(g->count, PANEL) / PANEL;
    workspace w = open_workspace(m, n, scratch);
    vec peaks[QUERIES / LANES], totals[QUERIES / LANES];
    for (ptrdiff_t i = 0; g->loaded != job->queries[level] && i < panels * PANEL; i++)
        set_query(&w, i, job->queries[level] + g->pixels[smaller(i, g->count - 1)] * m);
    g->loaded = job->queries[level];
    for (ptrdiff_t j = 0; j < panels * VECTORS; j++) totals[j] = (vec){0}, peaks[j] = totals[j] - INFINITY;
    memset(w.sums, 0, (size_t)(panels * w.sum_rows * PANEL) * sizeof(float));

    for (ptrdiff_t first = 0; first < key_count; first += KEYS) {
        set_keys(&w, keys + first * m, values + first * n, smaller(KEYS, key_count - first));
        for (ptrdiff_t p = 0; p < panels; p++) {
            float *sums = w.sums + p * w.sum_rows * PANEL;
            score(&w, p);
            raise_peaks(&w, sums, peaks + p * VECTORS, totals + p * VECTORS);
            add_values(&w, sums, peaks + p * VECTORS, totals + p * VECTORS);
        }
    }
    for (ptrdiff_t i = 0; i < g->count; i += 4)
        add_results(job, level, g, i, w.sums + i / PANEL * w.sum_rows * PANEL + i % PANEL, (const float *)totals + i);
    close_workspace(&w);
}

#endif
