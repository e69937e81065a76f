/* Reading and writing a convolution's pixels, whichever way it multiplies. */
#ifndef PNEN_CONV_PIXELS_H
#define PNEN_CONV_PIXELS_H

#include "activations.h"

INLINE ptrdiff_t output_pixels(const conv_job *job) {
    return job->batch * job->out_height * job->out_width;
}

/* A pixel of the convolution's result, before any shuffle. */
typedef struct {
    ptrdiff_t image, y, x;
} place;

INLINE place place_of(const conv_job *job, ptrdiff_t pixel) {
    const ptrdiff_t line = pixel / job->out_width;
    return (place){line / job->out_height, line % job->out_height, pixel % job->out_width};
}

/* Where output `first` of a pixel lies in an N×H×W×C result, and in the residual. */
INLINE ptrdiff_t output_offset(const conv_job *job, place p, ptrdiff_t first) {
    const conv_layer *l = job->layer;
    const ptrdiff_t line = p.image * job->out_height + p.y;
    if (l->spread == 1) return (line * job->out_width + p.x) * l->outputs + first;
    const unsigned width = (unsigned)l->outputs / (unsigned)l->spread; /* 32-bit divisions are several times faster */
    return ((line * l->spread + (unsigned)first / width) * job->out_width + p.x) * width + (unsigned)first % width;
}

/* Whether `store_quickly` serves the outputs from `first` on. */
INLINE bool is_quick(const conv_layer *l, ptrdiff_t first) {
    return !l->shuffle && first + LANES <= l->outputs && l->activation <= PRELU;
}

/* The floats from one pixel's outputs to those of the next. */
INLINE ptrdiff_t output_step(const conv_layer *l) {
    return l->spread == 1 ? l->outputs : (unsigned)l->outputs / (unsigned)l->spread;
}

/* Finishes one vector of outputs, from `first` on, for `count` pixels from offset `at` on, `right` floats apart.
 * `count` must be a constant. A packed layer starts with its bias. */
INLINE void store_quickly(const conv_job *job, ptrdiff_t at, ptrdiff_t right, ptrdiff_t first, vec *sums, int count) {
    const conv_layer *l = job->layer;
    const float *residual = job->residual;
    float *y = job->y + at;
    UNROLLED for (int i = 0; i < count; i++) sums[i] += VEC(l->packed + first);
    if (residual) UNROLLED for (int i = 0; i < count; i++) sums[i] += VEC(residual + at + i * right);
    if (l->activation == RELU) UNROLLED for (int i = 0; i < count; i++) sums[i] = activate(RELU, NULL, sums[i]);
    if (l->activation == PRELU)
        UNROLLED for (int i = 0; i < count; i++) sums[i] = activate(PRELU, l->slopes + first, sums[i]);
    UNROLLED for (int i = 0; i < count; i++) VEC(y + i * right) = sums[i];
}

INLINE vec load_residual(const float *residual, ptrdiff_t at, ptrdiff_t lanes) {
    if (!residual) return (vec){0};
    return load_some(residual + at, lanes);
}

/* Pixels in a result: `lines` of `count`, from offset `at` on. `down` and `right` are in floats. */
typedef struct {
    ptrdiff_t at, lines, count, down, right;
} pixel_grid;

INLINE void store_activated(int kind, const conv_job *job, pixel_grid g, ptrdiff_t first, const vec *sums) {
    const vec bias = VEC(job->layer->packed + first);
    const float *slopes = job->layer->slopes + first, *residual = job->residual;
    const ptrdiff_t lanes = job->layer->outputs - first;
    float *y = job->y;
    for (; g.lines--; g.at += g.down)
        for (ptrdiff_t i = 0, at = g.at; i < g.count; i++, at += g.right)
            store_some(y + at, activate_with(kind, slopes, *sums++ + bias, load_residual(residual, at, lanes)), lanes);
}

/* As `store_quickly`, for any layer that does not shuffle, and any number of pixels. Each activation has a loop of
 * its own. */
APART void store_vectors(const conv_job *job, pixel_grid g, ptrdiff_t first, const vec *sums) {
    UNROLLED for (int kind = 0; kind < ACTIVATIONS; kind++) if (kind == job->layer->activation)
        store_activated(kind, job, g, first, sums);
}

/* The same for any layer, and any number of pixels of one row that lie `apart`. */
APART void store_run(const conv_job *job, place p, ptrdiff_t apart, ptrdiff_t first, vec *sums, ptrdiff_t count) {
    const conv_layer *l = job->layer;
    const ptrdiff_t lanes = smaller(LANES, l->outputs - first), at = output_offset(job, p, first), f = l->shuffle;
    const ptrdiff_t right = apart * output_step(l);
    if (lanes <= 0) return;
    if (!f) {
        store_vectors(job, (pixel_grid){at, 1, count, 0, right}, first, sums);
        return;
    }
    for (ptrdiff_t i = 0; i < count; i++) {
        const vec residual = load_residual(job->residual, at + i * right, lanes);
        sums[i] = activate_with(l->activation, l->slopes + first, sums[i] + VEC(l->packed + first), residual);
    }
    const ptrdiff_t row = job->out_width * f, area = job->y_plane;
    unsigned dx = (unsigned)first % (unsigned)f, dy = (unsigned)first / (unsigned)f % (unsigned)f;
    float *plane = job->y + p.image * l->outputs * job->out_height * job->out_width +
                   (unsigned)first / (unsigned)(f * f) * area + (p.y * row + p.x) * f;
    for (ptrdiff_t c = 0, run = f % 4 ? 1 : 4; c < lanes; c += run) { /* a run of lanes lies side by side in a row */
        float *out = plane + dy * row + dx;
        for (ptrdiff_t i = 0; i < count && run == 1; i++) out[i * apart * f] = sums[i][c];
        for (ptrdiff_t i = 0; i < count && run == 4; i++) QUAD(out + i * apart * f) = QUAD((float *)(sums + i) + c);
        if ((dx += (unsigned)run) == f) dx = 0, dy++;
        if (dy == f) dy = 0, plane += area;
    }
}

/* The same for those of 4×4 pixels that lie in the result. */
INLINE void store_tile(const conv_job *job, place p, ptrdiff_t apart, ptrdiff_t first, vec sums[4][4]) {
    for (int i = 0; i < 4 && p.y < job->out_height && p.x < job->out_width; i++, p.y += apart)
        store_run(job, p, apart, first, sums[i], smaller(4, (job->out_width - p.x + apart - 1) / apart));
}

/* Finishes one vector of outputs at the first `count` of ROWS pixels of a row. The sums may stay in registers. */
INLINE void store_row(const conv_job *job, place where, ptrdiff_t first, vec sums[ROWS], ptrdiff_t count) {
    if (count >= ROWS && is_quick(job->layer, first)) {
        store_quickly(job, output_offset(job, where, first), output_step(job->layer), first, sums, ROWS);
        return;
    }
    vec copy[ROWS];
    UNROLLED for (int i = 0; i < ROWS; i++) copy[i] = sums[i];
    store_run(job, where, 1, first, copy, smaller(count, ROWS));
}

#endif
