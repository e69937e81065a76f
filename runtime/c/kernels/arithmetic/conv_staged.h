/* Any convolution as a matrix product on operands that are narrower than floats. `conv.c` packs its filters.
 *
 * What the filters see at SPAN pixels of a row is rounded once, into a stage with the padding written out. Each tap
 * then reads the stage at an offset of its own, so a large kernel costs little more than its products. */
#ifndef PNEN_CONV_STAGED_H
#define PNEN_CONV_STAGED_H

#include "conv_product.h"

enum { SPAN = MOST_VECTORS * ROWS };

/* The stage has a run of `length` pixels for each line of taps, each phase of the stride, and each vector of inputs. */
typedef struct {
    ptrdiff_t phases, vectors, length;
} stage_shape;

INLINE stage_shape stage_of(const conv_layer *l) {
    const ptrdiff_t reach = (l->size - 1) * l->dilation;
    return (stage_shape){smaller(l->stride, reach + 1), round_up(l->inputs, LANES) / LANES, SPAN + reach / l->stride};
}

/* A table of offsets, and the stage. */
INLINE ptrdiff_t staged_scratch(const conv_layer *l) {
    const stage_shape s = stage_of(l);
    return round_up(l->size * l->size * s.vectors * OFFSET_FLOATS, 16) +
           l->size * s.phases * s.vectors * s.length * WORDS;
}

/* How many steps of `stride` from `x` stay below `limit`, up to `most`. */
INLINE ptrdiff_t steps_below(ptrdiff_t x, ptrdiff_t limit, ptrdiff_t stride, ptrdiff_t most) {
    if (x >= limit) return 0;
    return x + (most - 1) * stride < limit ? most : (limit - x + stride - 1) / stride;
}

APART void stage_span(const conv_job *job, stage_shape s, place where, float *out) {
    const conv_layer *l = job->layer;
    const ptrdiff_t stride = l->stride, left = where.x * stride - job->left;
    for (ptrdiff_t line = 0, y = where.y * stride - job->top; line < l->size; line++, y += l->dilation)
        for (ptrdiff_t x = left; x < left + s.phases; x++) {
            const ptrdiff_t end = y < 0 || y >= job->height ? 0 : steps_below(x, job->width, stride, s.length);
            const ptrdiff_t first = smaller(end, steps_below(x, 0, stride, s.length));
            const ptrdiff_t pixel = where.image * job->x_plane + y * job->width + x;
            if (end - first < s.length) memset(out, 0, (size_t)(s.vectors * s.length * WORDS) * sizeof(float));
            for (const conv_part *part = job->parts; part < job->parts + job->part_count; part++) {
                const ptrdiff_t channels = part->channels;
                const float *image = part->x;
                for (ptrdiff_t c = 0; c < channels; c += LANES, out += s.length * WORDS) {
                    const ptrdiff_t from = pixel * channels + vector_start(c, channels);
#pragma GCC unroll 4
                    for (ptrdiff_t i = first; i < end; i++)
                        put_operands(out + i * WORDS, VEC(image + (from + i * stride * channels)));
                }
            }
        }
}

typedef struct {
    const float *at;
    const tap_offset *offsets; /* for each tap and vector of inputs */
    ptrdiff_t steps;           /* of those */
    fetch_list *wanted;
} stage;

/* A strip of outputs from `first` on, at `count` pixels. A narrow strip takes several groups of ROWS pixels at once, to
 * keep as many sums in flight as a wide one. `vectors` must be a constant. */
INLINE void staged_strip(int vectors, const conv_job *job, stage a, const float *filters, place where, ptrdiff_t count,
                         ptrdiff_t first) {
    const int groups = MOST_VECTORS / vectors;
    for (; count > 0; count -= groups * ROWS, where.x += groups * ROWS, a.at += groups * ROWS * WORDS) {
        vec sums[MOST_VECTORS][ROWS];
        UNROLLED for (int j = 0; j < groups * vectors; j++) UNROLLED for (int i = 0; i < ROWS; i++) sums[j][i] =
            (vec){0};
        fetch_listed(a.wanted);
        const float *filter = filters;
        for (ptrdiff_t k = 0; k < a.steps; k++, filter += WORDS * vectors * LANES)
            UNROLLED for (int g = 0; g < groups; g++)
                add_products(vectors, sums + g * vectors, a.at + a.offsets[k] + g * ROWS * WORDS, filter);
        order_sums(groups * vectors, sums);
        UNROLLED for (int j = 0; j < groups * vectors; j++) {
            const int done = j / vectors * ROWS;
            if (done < count)
                store_row(job, (place){where.image, where.y, where.x + done}, first + j % vectors * LANES, sums[j],
                          count - done);
        }
    }
}

APART void staged_span(const conv_job *job, stage a, place where, ptrdiff_t count) {
    const conv_layer *l = job->layer;
    const ptrdiff_t padded = round_up(l->outputs, PADDING);
    for (ptrdiff_t o = 0; o < padded; o += STRIP)
        UNROLLED for (int known = PADDING; known <= STRIP; known += PADDING) if (smaller(STRIP, padded - o) == known)
            staged_strip(known / LANES, job, a, l->packed + padded + o * a.steps * WORDS, where, count, o);
}

/* What the next span will write, and the lines that it reads and the row above did not. */
INLINE void list_next_span(const conv_job *job, place where, fetch_list *wanted) {
    const conv_layer *l = job->layer;
    const ptrdiff_t width = output_step(l), left = (where.x += SPAN) * l->stride - job->left;
    const ptrdiff_t last = where.y * l->stride - job->top + (l->size - 1) * l->dilation;
    wanted->count = wanted->floats = wanted->next = 0;
    for (ptrdiff_t y = last; y > last - smaller(l->stride, l->size); y--)
        for (const conv_part *part = job->parts; part < job->parts + job->part_count; part++)
            list_run(wanted, part->x, (where.image * job->x_plane + y * job->width + left) * part->channels,
                     SPAN * l->stride * part->channels);
    for (ptrdiff_t i = 0; !l->shuffle && i < l->spread; i++) {
        const ptrdiff_t at = output_offset(job, where, i * width);
        list_run(wanted, job->residual, at, SPAN * width);
        list_run(wanted, job->y, at, SPAN * width);
    }
    wanted->each = round_up(wanted->floats / (round_up(l->outputs, LANES) / LANES) + 1, LINE);
}

static void staged_block(const void *untyped, ptrdiff_t block, float *scratch) {
    const conv_job *job = untyped;
    const conv_layer *l = job->layer;
    const stage_shape s = stage_of(l);
    tap_offset *offsets = (tap_offset *)scratch;
    ptrdiff_t steps = 0;
    for (ptrdiff_t y = 0; y < l->size; y++)
        for (ptrdiff_t x = 0; x < l->size * l->dilation; x += l->dilation)
            for (ptrdiff_t v = 0; v < s.vectors; v++)
                offsets[steps++] =
                    (((y * s.phases + x % l->stride) * s.vectors + v) * s.length + x / l->stride) * WORDS;
    float *staged = scratch + round_up(steps * OFFSET_FLOATS, 16);

    const ptrdiff_t first = block * block_pixels(l), end = smaller(first + block_pixels(l), output_pixels(job));
    place where = place_of(job, first);
    for (ptrdiff_t pixel = first, count; pixel < end; pixel += count) {
        fetch_list wanted;
        count = smaller(smaller(SPAN, end - pixel), job->out_width - where.x);
        stage_span(job, s, where, staged);
        list_next_span(job, where, &wanted);
        staged_span(job, (stage){staged, offsets, steps, &wanted}, where, count);
        if ((where.x += count) == job->out_width) where = place_of(job, pixel + count);
    }
}

#endif
