/* softmax(Q·Kᵀ)·V and its gradients in FP32, for training on a CPU. `attention.py` calls it.
 * A panel of queries lies across the vector lanes, so the softmax needs no sums across lanes. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "arithmetic/activations.h"
#include "arithmetic/panels.h"
#include "parts.h"

enum { KEYS = 16 * ROWS }; /* at a time, so that their scores stay in the L1 cache */

/* Each tensor holds, window after window, a row of `width` for each query or key. `width` is a multiple of 16. */
typedef struct {
    ptrdiff_t windows, queries, keys, width, threads;
    const float *q, *k, *v;
    float *y;
    float *log_totals; /* of each query's softmax */
    const float *dy;   /* null, unless the gradients are wanted; `y` and `log_totals` are then read */
    float *dq, *dk, *dv;
} job;

static void to_panel(const float *rows, ptrdiff_t count, ptrdiff_t width, float *panel) {
    for (ptrdiff_t i = 0; i < PANEL; i++)
        for (ptrdiff_t c = 0; c < width; c++) panel[c * PANEL + i] = i < count ? rows[i * width + c] : 0;
}

static void from_panel(const float *panel, ptrdiff_t count, ptrdiff_t width, float *rows) {
    for (ptrdiff_t i = 0; i < count; i++)
        for (ptrdiff_t c = 0; c < width; c++) rows[i * width + c] = panel[c * PANEL + i];
}

/* The product of each of `count` rows with each query of a panel. */
APART void score(const float *rows, ptrdiff_t count, ptrdiff_t width, const float *panel, float *scores) {
    multiply_rows(count, width, (matrix){rows, width, 1}, panel, scores, false);
}

/* Adds to each query of a panel its weighted sum of `count` rows. */
APART void gather(const float *rows, ptrdiff_t count, ptrdiff_t width, const float *weights, float *panel) {
    multiply_rows(width, count, (matrix){rows, 1, width}, weights, panel, true);
}

/* Adds to each of `keys` sums its weighted sum of the rows of `queries` queries. */
APART void scatter(const float *weights, ptrdiff_t keys, ptrdiff_t queries, ptrdiff_t width, const float *rows,
                   float *sums) {
    enum { WIDE = 16 / LANES };
    for (ptrdiff_t c = 0; c < width; c += 16)
        for (ptrdiff_t i = 0; i < keys;) {
            const matrix a = {weights + i * PANEL, PANEL, 1};
            if (keys - i >= ROWS)
                multiply(ROWS, WIDE, queries, a, rows + c, width, sums + i * width + c, width, true), i += ROWS;
            else
                multiply(1, WIDE, queries, a, rows + c, width, sums + i * width + c, width, true), i++;
        }
}

/* For `count` ≤ PANEL queries from the row `first` on, and the keys from the row `first_key` on. */
static void forward(const job *j, ptrdiff_t first, ptrdiff_t count, ptrdiff_t first_key, float *scratch) {
    const ptrdiff_t width = j->width;
    float *q = scratch, *y = q + width * PANEL, *scores = y + width * PANEL, peaks[PANEL], totals[PANEL] = {0};
    to_panel(j->q + first * width, count, width, q);
    memset(y, 0, width * PANEL * sizeof(float));
    for (int i = 0; i < PANEL; i++) peaks[i] = -INFINITY;
    for (ptrdiff_t done = 0; done < j->keys; done += KEYS) {
        const ptrdiff_t keys = smaller(KEYS, j->keys - done), at = (first_key + done) * width;
        score(j->k + at, keys, width, q, scores);
        vec peak[VECTORS], total[VECTORS];
        for (int v = 0; v < VECTORS; v++) peak[v] = VEC(peaks + v * LANES);
        for (float *row = scores; row < scores + keys * PANEL; row += PANEL)
            for (int v = 0; v < VECTORS; v++) peak[v] = at_least(peak[v], VEC(row + v * LANES));
        for (int v = 0; v < VECTORS; v++) {
            const vec kept = exponential(VEC(peaks + v * LANES) - peak[v]);
            total[v] = kept * VEC(totals + v * LANES);
            for (ptrdiff_t c = 0; c < width; c++) VEC(y + c * PANEL + v * LANES) *= kept;
        }
        for (float *row = scores; row < scores + keys * PANEL; row += PANEL)
            for (int v = 0; v < VECTORS; v++)
                total[v] += VEC(row + v * LANES) = exponential(VEC(row + v * LANES) - peak[v]);
        for (int v = 0; v < VECTORS; v++) VEC(peaks + v * LANES) = peak[v], VEC(totals + v * LANES) = total[v];
        gather(j->v + at, keys, width, scores, y);
    }
    for (ptrdiff_t i = 0; i < width * PANEL; i += LANES) VEC(y + i) /= VEC(totals + i % PANEL);
    from_panel(y, count, width, j->y + first * width);
    for (ptrdiff_t i = 0; i < count; i++) j->log_totals[first + i] = peaks[i] + logf(totals[i]);
}

/* The weights are computed again. A score's gradient is its weight times dy·(value − y). */
static void backward(const job *j, ptrdiff_t first, ptrdiff_t count, ptrdiff_t first_key, float *scratch) {
    const ptrdiff_t width = j->width, row = first * width;
    float *q = scratch, *dy = q + width * PANEL, *dq = dy + width * PANEL;
    float *weights = dq + width * PANEL, *dscores = weights + KEYS * PANEL, log_totals[PANEL], dy_y[PANEL] = {0};
    to_panel(j->q + row, count, width, q);
    to_panel(j->dy + row, count, width, dy);
    to_panel(j->y + row, count, width, dq);
    to_panel(j->log_totals + first, count, 1, log_totals);
    for (ptrdiff_t i = 0; i < width * PANEL; i += LANES) VEC(dy_y + i % PANEL) += VEC(dy + i) * VEC(dq + i);
    memset(dq, 0, width * PANEL * sizeof(float));
    for (ptrdiff_t done = 0; done < j->keys; done += KEYS) {
        const ptrdiff_t keys = smaller(KEYS, j->keys - done), at = (first_key + done) * width;
        score(j->k + at, keys, width, q, weights);
        score(j->v + at, keys, width, dy, dscores);
        for (ptrdiff_t i = 0; i < keys * PANEL; i += PANEL)
            for (int lane = 0; lane < PANEL; lane += LANES) {
                const vec weight = exponential(VEC(weights + i + lane) - VEC(log_totals + lane));
                VEC(weights + i + lane) = weight;
                VEC(dscores + i + lane) = weight * (VEC(dscores + i + lane) - VEC(dy_y + lane));
            }
        gather(j->k + at, keys, width, dscores, dq);
        scatter(dscores, keys, count, width, j->q + row, j->dk + at);
        scatter(weights, keys, count, width, j->dy + row, j->dv + at);
    }
    from_panel(dq, count, width, j->dq + row);
}

static ptrdiff_t scratch_floats(const job *j) {
    return (3 * j->width + 2 * KEYS) * PANEL;
}

static void attend_part(const void *data, float *scratch, ptrdiff_t part) {
    const job *j = data;
    const uint64_t modes = flush_denormals(); /* most weights are all but zero */
    for (ptrdiff_t window = j->windows * part / j->threads; window < j->windows * (part + 1) / j->threads; window++)
        for (ptrdiff_t i = 0; i < j->queries; i += PANEL)
            (j->dy ? backward : forward)(j, window * j->queries + i, smaller(PANEL, j->queries - i), window * j->keys,
                                         scratch + part * scratch_floats(j));
    restore_float_modes(modes);
}

/* Returns 0 unless memory ran out. `dk` and `dv` must start at zero. */
int attend(const job *j, parallel_call *parallel) {
    float *scratch = aligned_alloc(64, j->threads * scratch_floats(j) * sizeof(float));
    if (!scratch) return 1;
    parallel(take_parts, &(parts){attend_part, j, scratch, j->threads, 0}, j->threads, 0);
    free(scratch);
    return 0;
}
