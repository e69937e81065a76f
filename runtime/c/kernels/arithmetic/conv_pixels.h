/* Reading and writing a convolution's pixels, whichever way it multiplies. */
#ifndef PNEN_CONV_PIXELS_H
#define PNEN_CONV_PIXELS_H

#include <string.h>

#include "activations.h"

INLINE ptrdiff_t output_pixels(const conv_job *job) {
    return job->batch * job->out_height * job->out_width;
}

/* One row of the product: what the filter sees at an output pixel. */
static inline void gather(const conv_job *job, ptrdiff_t pixel, float *row) {
    const conv_layer *l = job->layer;
    const ptrdiff_t line = pixel / job->out_width, image = line / job->out_height, area = job->x_plane;
    const ptrdiff_t top = (line - image * job->out_height) * l->stride - job->top;
    const ptrdiff_t left = (pixel - line * job->out_width) * l->stride - job->left;
    const float *source = job->x + image * area * l->inputs;
    const ptrdiff_t size = l->size, inputs = l->inputs, width = job->width;
    if (l->dilation == 1 && top >= 0 && left >= 0 && top + size <= job->height && left + size <= width) {
        for (ptrdiff_t at = top * width + left; at < (top + size) * width; at += width, row += size * inputs) {
            if (!l->reads_planes) memcpy(row, source + at * inputs, (size_t)(size * inputs) * sizeof(float));
            for (ptrdiff_t c = 0; c < inputs && l->reads_planes; c++)
                for (ptrdiff_t j = 0; j < size; j++) row[j * inputs + c] = source[c * area + at + j];
        }
        return;
    }
    for (ptrdiff_t i = 0, y = top; i < l->size; i++, y += l->dilation)
        for (ptrdiff_t j = 0, x = left; j < l->size; j++, x += l->dilation, row += l->inputs) {
            const ptrdiff_t at = y * job->width + x;
            if (y < 0 || y >= job->height || x < 0 || x >= job->width)
                memset(row, 0, (size_t)l->inputs * sizeof(float));
            else if (!l->reads_planes)
                memcpy(row, source + at * l->inputs, (size_t)l->inputs * sizeof(float));
            else
                for (ptrdiff_t c = 0; c < l->inputs; c++) row[c] = source[c * area + at];
        }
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

INLINE bool stores_vectors(const conv_layer *l, ptrdiff_t first) {
    return !l->shuffle && first + LANES <= l->outputs;
}

/* Whether `store_quickly` serves the outputs from `first` on. */
INLINE bool is_quick(const conv_layer *l, ptrdiff_t first) {
    return stores_vectors(l, first) && l->activation <= PRELU;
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

/* The same for any layer, and any number of pixels of one row that lie `apart`. */
APART void store_run(const conv_job *job, place p, ptrdiff_t apart, ptrdiff_t first, vec *sums, ptrdiff_t count) {
    const conv_layer *l = job->layer;
    const ptrdiff_t lanes = smaller(LANES, l->outputs - first), at = output_offset(job, p, first), f = l->shuffle;
    const ptrdiff_t right = apart * output_step(l);
    const bool whole = stores_vectors(l, first);
    for (ptrdiff_t i = 0; i < count; i++) {
        sums[i] += VEC(l->packed + first);
        if (whole && job->residual) sums[i] += VEC(job->residual + at + i * right);
        for (ptrdiff_t c = 0; c < lanes && !whole && job->residual; c++)
            sums[i][c] += job->residual[at + i * right + c];
        sums[i] = activate(l->activation, l->slopes + first, sums[i]);
        if (whole)
            VEC(job->y + at + i * right) = sums[i];
        else if (!f && lanes > 0)
            memcpy(job->y + at + i * right, sums + i, (size_t)lanes * sizeof(float));
    }
    if (!f) return;
    const ptrdiff_t row = job->out_width * f, area = job->y_plane;
    unsigned dx = (unsigned)first % (unsigned)f, dy = (unsigned)first / (unsigned)f % (unsigned)f;
    float *plane = job->y + p.image * l->outputs * job->out_height * job->out_width +
                   (unsigned)first / (unsigned)(f * f) * area + (p.y * row + p.x) * f;
    for (ptrdiff_t c = 0; c < lanes; c++) {
        for (ptrdiff_t i = 0; i < count; i++) plane[dy * row + dx + i * apart * f] = sums[i][c];
        if (++dx == f) dx = 0, dy++;
        if (dy == f) dy = 0, plane += area;
    }
}

#endif
