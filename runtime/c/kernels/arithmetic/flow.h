/* The passes of `recall.c` that find the flow and move planes along it. pnen_training/models/flow.py defines them. */
#ifndef PNEN_FLOW_H
#define PNEN_FLOW_H

#include "activations.h"
#include "plane_lines.h"

static const float PULL = 1e-4f, LONGEST_STEP = 1.5f;
enum { SMOOTHING = 7, TAPS = 5, PRODUCTS = 5, FURTHEST_FLOW = 4096 };

INLINE float *result_line(const recall_job *job, ptrdiff_t c, ptrdiff_t y) {
    return job->y + (c * job->height + y) * job->width;
}

static void greys_line(const recall_job *job, ptrdiff_t y, float *row) {
    const plane_stack *input = job->from;
    const ptrdiff_t colours = input->channels / 3;
    for (ptrdiff_t i = 0; i < 2; i++) {
        const float *first = line_of(input, i * colours, y);
        for (ptrdiff_t x = 0; x < input->width; x += LANES) {
            vec sum = {0};
            for (ptrdiff_t c = 0; c < colours; c++)
                sum += load_some(first + c * input->height * input->width + x, input->width - x);
            VEC(row + x) = sum * (1.f / (float)colours);
        }
        extend(row, input->width, job->width);
        memcpy(result_line(job, i, y), row, (size_t)job->width * sizeof(float));
    }
}

/* A mean of 3×3 and then one of 2×2 weigh each axis by 1, 2, 2, 1. */
static void halve_line(const recall_job *job, ptrdiff_t y, float *restrict row) {
    const plane_stack *fine = job->from;
    for (ptrdiff_t c = 0; c < job->channels; c++) {
        const float *a = line_of(fine, c, 2 * y - 1), *b = line_of(fine, c, 2 * y);
        const float *d = line_of(fine, c, 2 * y + 1), *e = line_of(fine, c, 2 * y + 2);
        for (ptrdiff_t x = 0; x < fine->width; x++) row[x] = a[x] + e[x] + 2 * (b[x] + d[x]);
        extend(row, fine->width, fine->width);
        float *restrict out = result_line(job, c, y);
        for (ptrdiff_t x = 0; x < job->width; x++)
            out[x] = (row[2 * x - 1] + row[2 * x + 2] + 2 * (row[2 * x] + row[2 * x + 1])) * (1.f / 36);
    }
}

/* The bicubic weight, with a = −0.75, of a pixel at that distance. */
INLINE vec cubic(vec distance) {
    const vec d = at_most((vec){0} + 2, magnitude(distance));
    return choose((bits)(d <= 1), (1.25f * d - 2.25f) * d * d + 1, ((-0.75f * d + 3.75f) * d - 6) * d + 3);
}

INLINE bool any(bits mask) {
    uint64_t words[LANES / 2], found = 0;
    memcpy(words, &mask, sizeof words);
    for (int i = 0; i < LANES / 2; i++) found |= words[i];
    return found;
}

/* TAPS × TAPS pixels for each lane, from `left` and `top` on. */
INLINE vec filtered(const plane_stack *p, ptrdiff_t c, ptrdiff_t left, ptrdiff_t top, const vec *across,
                    const vec *down) {
    vec sum = {0};
    for (int i = 0; i < TAPS; i++) {
        const float *line = line_of(p, c, top + i), *pixels;
        float border[LANES + TAPS];
        if (left >= 0 && left + LANES + TAPS - 1 <= p->width) {
            pixels = line + left;
        } else {
            for (int j = 0; j < LANES + TAPS; j++) border[j] = line[nearest(left + j, p->width)];
            pixels = border;
        }
        vec along = across[0] * VEC(pixels);
        for (int j = 1; j < TAPS; j++) along += across[j] * VEC(pixels + j);
        sum += down[i] * along;
    }
    return sum;
}

/* Planes `first` on, moved along a line of the flow. A flow is smooth, so most lanes lie within a pixel of one whole
 * shift, and share their loads. The others take further rounds. */
INLINE void warp_line(const recall_job *job, ptrdiff_t first, ptrdiff_t count, ptrdiff_t y, const float *flow_x,
                      const float *flow_y) {
    for (ptrdiff_t x = 0; x < job->width; x += LANES) {
        vec u = load_some(flow_x + x, job->width - x), v = load_some(flow_y + x, job->width - x);
        const bits sane = (bits)(magnitude(u) + magnitude(v) < (float)FURTHEST_FLOW);
        u = choose(sane, u, (vec){0}), v = choose(sane, v, (vec){0});
        vec moved[2 * MOST_COLOURS] = {{0}};
        bits waiting = ~(bits){0};
        for (int lane = LANES / 2; any(waiting);) {
            while (!waiting[lane]) lane = (lane + 1) % LANES;
            const int right = (int)(u[lane] + (FURTHEST_FLOW + 0.5f)) - FURTHEST_FLOW;
            const int below = (int)(v[lane] + (FURTHEST_FLOW + 0.5f)) - FURTHEST_FLOW;
            const vec du = u - (float)right, dv = v - (float)below;
            const bits near = waiting & (bits)(magnitude(du) <= 1) & (bits)(magnitude(dv) <= 1);
            vec across[TAPS], down[TAPS];
            for (int i = 0; i < TAPS; i++) across[i] = cubic(du - (float)(i - 2)), down[i] = cubic(dv - (float)(i - 2));
            for (ptrdiff_t c = 0; c < count; c++)
                moved[c] =
                    choose(near, filtered(job->from, first + c, x + right - 2, y + below - 2, across, down), moved[c]);
            waiting &= ~near;
        }
        for (ptrdiff_t c = 0; c < count; c++) store_some(result_line(job, c, y) + x, moved[c], job->width - x);
    }
}

static void move_line(const recall_job *job, ptrdiff_t y, float *restrict row) {
    const plane_stack *coarse = job->from + 1;
    for (ptrdiff_t c = 0; c < 2; c++) {
        float *restrict out = result_line(job, 1 + c, y);
        if (!coarse->x) {
            memset(out, 0, (size_t)job->width * sizeof(float));
            continue;
        }
        const float *near = line_of(coarse, c, y / 2), *far = line_of(coarse, c, y / 2 + (y % 2 ? 1 : -1));
        for (ptrdiff_t x = 0; x < coarse->width; x++) row[x] = 1.5f * near[x] + 0.5f * far[x]; /* twice as long */
        extend(row, coarse->width, coarse->width);
        for (ptrdiff_t x = 0; x < coarse->width; x++) {
            out[2 * x] = 0.75f * row[x] + 0.25f * row[x - 1];
            out[2 * x + 1] = 0.75f * row[x] + 0.25f * row[x + 1];
        }
    }
    warp_line(job, 1, 1, y, result_line(job, 1, y), result_line(job, 2, y));
}

/* Adds `sign` times line y's products of the slopes and the change to the PRODUCTS rows of `sums`. */
INLINE void add_products_of(const recall_job *job, ptrdiff_t y, float sign, float *row, float *sums) {
    const plane_stack *moved = job->from + 1;
    const ptrdiff_t width = job->width, stride = row_stride(width), line = nearest(y, job->height);
    const float *frame = line_of(job->from, 0, line), *above = line_of(moved, 0, line - 1);
    const float *below = line_of(moved, 0, line + 1);
    copy_line(moved, 0, line, width, row);
    for (ptrdiff_t x = 0; x < width; x += LANES) {
        const vec dx = 0.5f * (VEC(row + x + 1) - VEC(row + x - 1));
        const vec dy = 0.5f * (load_some(below + x, width - x) - load_some(above + x, width - x));
        const vec change = load_some(frame + x, width - x) - VEC(row + x), sx = sign * dx, sy = sign * dy;
        const vec products[PRODUCTS] = {sx * dx, sx * dy, sy * dy, sx * change, sy * change};
        for (int i = 0; i < PRODUCTS; i++) VEC(sums + i * stride + x) += products[i];
    }
}

/* The sums over the box's lines run on from `first`, so the bands' places are part of the result's last bits. */
INLINE void solve_lines(const recall_job *job, int box, ptrdiff_t first, ptrdiff_t end, float *row) {
    const ptrdiff_t width = job->width, stride = row_stride(width);
    const float pull = PULL * (float)(box * box);
    const vec longest = (vec){0} + LONGEST_STEP;
    float *sums = row + stride;
    memset(sums, 0, (size_t)(PRODUCTS * stride) * sizeof(float));
    for (ptrdiff_t y = first - box / 2; y < first + box / 2; y++) add_products_of(job, y, 1, row, sums);
    for (ptrdiff_t y = first; y < end; y++) {
        add_products_of(job, y + box / 2, 1, row, sums);
        for (int i = 0; i < PRODUCTS; i++) extend(sums + i * stride, width, width);
        const float *flow[] = {line_of(job->from + 1, 1, y), line_of(job->from + 1, 2, y)};
        for (ptrdiff_t x = 0; x < width; x += LANES) {
            vec s[PRODUCTS];
            for (int i = 0; i < PRODUCTS; i++) s[i] = sum_around(sums + i * stride + x, box);
            const vec xx = s[0] + pull, xy = s[1], yy = s[2] + pull, share = 1 / (xx * yy - xy * xy);
            const vec steps[] = {(yy * s[3] - xy * s[4]) * share, (xx * s[4] - xy * s[3]) * share};
            for (int c = 0; c < 2; c++) {
                const vec step = at_most(longest, at_least(-longest, steps[c]));
                store_some(result_line(job, c, y) + x, load_some(flow[c] + x, width - x) + step, width - x);
            }
        }
        add_products_of(job, y - box / 2, -1, row, sums);
    }
}

static void smooth_line(const recall_job *job, ptrdiff_t y, float *row) {
    for (ptrdiff_t c = 0; c < job->channels; c++) {
        sum_lines(job->from, c, y, SMOOTHING, job->width, row);
        for (ptrdiff_t x = 0; x < job->width; x += LANES)
            store_some(result_line(job, c, y) + x, sum_around(row + x, SMOOTHING) * (1.f / (SMOOTHING * SMOOTHING)),
                       job->width - x);
    }
}

#endif
