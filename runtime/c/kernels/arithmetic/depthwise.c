/* A convolution that filters each channel by itself. Its layer has as many inputs as outputs, a multiple of 16. */
#include "conv_pixels.h"
#include "fetch.h"
#include "worker.h"

enum { LINES = MOST_VECTORS }; /* of a block */

/* The packed layer is its bias, then a row of channels for each tap. */
static bool pack(conv_layer *l, const float *weight, const float *bias) {
    const ptrdiff_t area = l->size * l->size;
    if (!(l->packed = new_zeros(l->outputs * (1 + area)))) return false;
    memcpy(l->packed, bias, (size_t)l->outputs * sizeof(float));
    for (ptrdiff_t i = 0; i < l->outputs * area; i++) l->packed[(1 + i % area) * l->outputs + i / area] = weight[i];
    return true;
}

/* `count` pixels of a row. `inside` must be a constant: no tap of ROWS pixels lies left or right of the image. */
INLINE void filter_run(bool inside, const conv_job *job, place where, ptrdiff_t count) {
    const conv_layer *l = job->layer;
    const ptrdiff_t channels = l->outputs, size = l->size, stride = l->stride, d = l->dilation, width = job->width;
    const ptrdiff_t top = where.y * stride - job->top, left = where.x * stride - job->left;
    for (ptrdiff_t c = 0; c < channels; c += LANES) {
        vec sums[ROWS];
        UNROLLED for (int i = 0; i < ROWS; i++) sums[i] = (vec){0};
        for (ptrdiff_t line = 0, y = top; line < size; line++, y += d) {
            if (y < 0 || y >= job->height) continue;
            const float *row = job->parts[0].x + (where.image * job->x_plane + y * width) * channels + c;
            const float *tap = l->packed + (1 + line * size) * channels + c;
            for (ptrdiff_t x = left; x < left + size * d; x += d, tap += channels)
                UNROLLED for (int i = 0; i < ROWS; i++) {
                    const ptrdiff_t at = x + i * stride;
                    if (inside || (at >= 0 && at < width)) sums[i] += VEC(tap) * VEC(row + at * channels);
                }
        }
        store_row(job, where, c, sums, count);
    }
}

/* LINES×ROWS pixels of a plain 3×3 layer, which loads each pixel once. `inside` must be a constant: no tap lies outside
 * the image. */
INLINE void filter_patch(bool inside, const conv_job *job, place where) {
    const conv_layer *l = job->layer;
    const ptrdiff_t channels = l->outputs, width = job->width, top = where.y - job->top, left = where.x - job->left;
    for (ptrdiff_t c = 0; c < channels; c += LANES) {
        vec sums[LINES][ROWS], taps[9];
        UNROLLED for (int t = 0; t < 9; t++) taps[t] = VEC(l->packed + (1 + t) * channels + c);
        UNROLLED for (int j = 0; j < LINES; j++) UNROLLED for (int i = 0; i < ROWS; i++) sums[j][i] = (vec){0};
        UNROLLED for (int y = 0; y < LINES + 2; y++) {
            if (!inside && (top + y < 0 || top + y >= job->height)) continue;
            const ptrdiff_t line = where.image * job->x_plane + (top + y) * width;
            const float *row = opaque(job->parts[0].x + line * channels + c);
            UNROLLED for (int x = 0; x < ROWS + 2; x++) {
                if (!inside && (left + x < 0 || left + x >= width)) continue;
                const vec pixel = VEC(row + (left + x) * channels);
                UNROLLED for (int t = 0; t < 9; t++) {
                    const int j = y - t / 3, i = x - t % 3;
                    if (j >= 0 && j < LINES && i >= 0 && i < ROWS) sums[j][i] += taps[t] * pixel;
                }
            }
        }
        UNROLLED for (int j = 0; j < LINES; j++) if (where.y + j < job->out_height)
            store_row(job, (place){where.image, where.y + j, where.x}, c, sums[j], job->out_width - where.x);
    }
}

APART void filter_plainly(const conv_job *job, place where) {
    const ptrdiff_t top = where.y - job->top, left = where.x - job->left;
    if (top >= 0 && top + LINES + 2 <= job->height && left >= 0 && left + ROWS + 2 <= job->width)
        filter_patch(true, job, where);
    else
        filter_patch(false, job, where);
}

APART void filter_anyhow(const conv_job *job, place where) {
    const conv_layer *l = job->layer;
    const ptrdiff_t left = where.x * l->stride - job->left;
    const ptrdiff_t reach = (ROWS - 1) * l->stride + (l->size - 1) * l->dilation;
    for (const ptrdiff_t end = smaller(where.y + LINES, job->out_height); where.y < end; where.y++)
        if (left >= 0 && left + reach < job->width)
            filter_run(true, job, where, ROWS);
        else
            filter_run(false, job, where, job->out_width - where.x);
}

/* What the pixels a little to the right will write, and the last lines that they will read. */
INLINE void fetch_ahead(const conv_job *job, place where) {
    const conv_layer *l = job->layer;
    where.x += 2 * ROWS;
    for (int j = 0; j < LINES; j++, where.y++) {
        const ptrdiff_t y = where.y * l->stride - job->top + (l->size - 1) * l->dilation;
        const ptrdiff_t pixel = where.image * job->x_plane + y * job->width + where.x * l->stride;
        fetch_run(job->parts[0].x, pixel * l->inputs, ROWS * l->stride * l->inputs);
        fetch_run(job->y, output_offset(job, where, 0), ROWS * l->outputs);
    }
}

static ptrdiff_t blocks_an_image(const conv_job *job) {
    return round_up(job->out_height, LINES) / LINES;
}

static void filter_lines(const void *untyped, ptrdiff_t block, float *unused) {
    const conv_job *job = untyped;
    const conv_layer *l = job->layer;
    const bool plain = l->size == 3 && l->stride == 1 && l->dilation == 1;
    (void)unused;
    for (place where = {block / blocks_an_image(job), block % blocks_an_image(job) * LINES, 0};
         where.x < job->out_width; where.x += ROWS) {
        fetch_ahead(job, where);
        (plain ? filter_plainly : filter_anyhow)(job, where);
    }
}

static ptrdiff_t blocks(const conv_job *job) {
    return job->batch * blocks_an_image(job);
}

static void work(void *untyped) {
    conv_job *job = untyped;
    work_through(&job->queue, 1, filter_lines, job);
}

const conv_kernel OF_PATH(depthwise) = {pack, blocks, work, NULL};
