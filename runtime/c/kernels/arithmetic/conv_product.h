/* Any convolution as a plain matrix product in FP32, ROWS pixels at a time. `conv.c` packs its filters. */
#ifndef PNEN_CONV_PRODUCT_H
#define PNEN_CONV_PRODUCT_H

#include <string.h>

#include "conv_pixels.h"
#include "conv_strips.h"
#include "fetch.h"

typedef ptrdiff_t tap_offset __attribute__((may_alias));
enum { OFFSET_FLOATS = sizeof(tap_offset) / sizeof(float) };

INLINE ptrdiff_t depth_of(const conv_layer *l) {
    return l->size * l->size * l->inputs;
}

/* A wide layer has shorter blocks, since its map is often small, and every thread should get some. */
INLINE ptrdiff_t block_pixels(const conv_layer *l) {
    return depth_of(l) * l->outputs < 1 << 15 ? 64 * ROWS : 8 * ROWS;
}

/* Two tables of offsets, and ROWS gathered rows. */
INLINE ptrdiff_t product_scratch(const conv_layer *l) {
    return depth_of(l) * (2 * OFFSET_FLOATS + ROWS);
}

/* One row of the product: what the filter sees at an output pixel. */
static inline void gather(const conv_job *job, place p, float *row) {
    const conv_layer *l = job->layer;
    const ptrdiff_t area = job->x_plane;
    for (ptrdiff_t i = 0, y = p.y * l->stride - job->top; i < l->size; i++, y += l->dilation)
        for (ptrdiff_t j = 0, x = p.x * l->stride - job->left; j < l->size; j++, x += l->dilation)
            for (const conv_part *part = job->parts; part < job->parts + job->part_count; row += part++->channels) {
                const ptrdiff_t at = y * job->width + x, channels = part->channels;
                const float *image = part->x + p.image * area * channels;
                if (y < 0 || y >= job->height || x < 0 || x >= job->width)
                    memset(row, 0, (size_t)channels * sizeof(float));
                else if (!l->reads_planes)
                    memcpy(row, image + at * channels, (size_t)channels * sizeof(float));
                else
                    for (ptrdiff_t c = 0; c < channels; c++) row[c] = image[c * area + at];
            }
}

/* What the filter sees at ROWS pixels: element k of pixel i is at[i·step + offsets[k]]. */
typedef struct {
    const float *at;
    ptrdiff_t step;
    const tap_offset *offsets;
} patches;

/* The sums for a strip of outputs from `first` on, at `count` pixels of one row. `vectors` must be a constant. */
INLINE void product_strip(int vectors, const conv_job *job, patches a, const float *filter, place where,
                          ptrdiff_t count, ptrdiff_t first) {
    vec sums[MOST_VECTORS][ROWS];
    for (int j = 0; j < vectors; j++)
        for (int i = 0; i < ROWS; i++) sums[j][i] = (vec){0};
    for (ptrdiff_t k = 0, depth = depth_of(job->layer); k < depth; k++, filter += vectors * LANES) {
        const float *tap = a.at + a.offsets[k];
        for (int i = 0; i < ROWS; i++)
            for (int j = 0; j < vectors; j++) sums[j][i] += tap[i * a.step] * VEC(filter + j * LANES);
    }
    UNROLLED for (int j = 0; j < vectors; j++) store_row(job, where, first + j * LANES, sums[j], count);
}

APART void product_run(const conv_job *job, patches a, place where, ptrdiff_t count) {
    const conv_layer *l = job->layer;
    const ptrdiff_t padded = round_up(l->outputs, PADDING);
    for (ptrdiff_t o = 0; o < padded; o += STRIP)
        UNROLLED for (int known = PADDING; known <= STRIP; known += PADDING) if (smaller(STRIP, padded - o) == known)
            product_strip(known / LANES, job, a, l->packed + padded + o * depth_of(l), where, count, o);
}

/* What the product will touch a few steps later. */
INLINE void fetch_ahead(const conv_job *job, place where, const float *source) {
    const conv_layer *l = job->layer;
    const ptrdiff_t ahead = 4 * ROWS, step = l->stride * l->inputs;
    for (ptrdiff_t i = 0; source && !l->reads_planes && i < l->size; i++)
        fetch_run(source, i * l->dilation * job->width * l->inputs + ahead * step, ROWS * step);
    const ptrdiff_t width = l->outputs / l->spread;
    for (ptrdiff_t i = 0; !l->shuffle && i < l->spread; i++) {
        const ptrdiff_t at = output_offset(job, where, i * width) + ahead * width;
        if (job->residual) fetch_run(job->residual, at, ROWS * width);
        fetch_run(job->y, at, ROWS * width);
    }
}

static void product_block(const void *untyped, ptrdiff_t block, float *scratch) {
    const conv_job *job = untyped;
    const conv_layer *l = job->layer;
    const ptrdiff_t depth = depth_of(l), area = job->x_plane;
    const ptrdiff_t pixel_step = l->reads_planes ? 1 : l->inputs, reach = (l->size - 1) * l->dilation;
    tap_offset *in_image = (tap_offset *)scratch, *in_row = in_image + depth;
    float *gathered = (float *)(in_row + depth);
    for (ptrdiff_t y = 0, k = 0; y < l->size; y++)
        for (ptrdiff_t x = 0; x < l->size; x++)
            for (ptrdiff_t c = 0; c < l->inputs; c++, k++)
                in_image[k] = (y * job->width + x) * l->dilation * pixel_step + c * (l->reads_planes ? area : 1),
                in_row[k] = k;

    const ptrdiff_t first = block * block_pixels(l), end = smaller(first + block_pixels(l), output_pixels(job));
    place where = place_of(job, first);
    for (ptrdiff_t pixel = first, count; pixel < end; pixel += count) {
        count = smaller(smaller(ROWS, end - pixel), job->out_width - where.x);
        const ptrdiff_t top = where.y * l->stride - job->top, left = where.x * l->stride - job->left;
        const bool inside = job->part_count == 1 && top >= 0 && left >= 0 && top + reach < job->height &&
                            left + (ROWS - 1) * l->stride + reach < job->width;
        patches a = {gathered, depth, in_row};
        if (inside)
            a = (patches){job->parts[0].x + where.image * area * l->inputs + (top * job->width + left) * pixel_step,
                          l->stride * pixel_step, in_image};
        for (ptrdiff_t i = 0; i < ROWS && !inside; i++)
            gather(job, (place){where.image, where.y, where.x + smaller(i, count - 1)}, gathered + i * depth);
        fetch_ahead(job, where, inside ? a.at : NULL);
        product_run(job, a, where, count);
        if ((where.x += count) == job->out_width) where = place_of(job, pixel + count);
    }
}

#endif
