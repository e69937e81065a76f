/* A convolution that filters each channel by itself. Its layer has as many inputs as outputs, a multiple of 16. */
#include "conv_pixels.h"
#include "fetch.h"
#include "worker.h"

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

/* What the same pixels of the next line will write, and the last line that they will read. */
INLINE void fetch_ahead(const conv_job *job, place where) {
    const conv_layer *l = job->layer;
    const ptrdiff_t y = ++where.y * l->stride - job->top + (l->size - 1) * l->dilation;
    const ptrdiff_t pixel = where.image * job->x_plane + y * job->width + where.x * l->stride;
    fetch_run(job->parts[0].x, pixel * l->inputs, ROWS * l->stride * l->inputs);
    fetch_run(job->y, output_offset(job, where, 0), ROWS * l->outputs);
}

static void filter_line(const void *untyped, ptrdiff_t line, float *unused) {
    const conv_job *job = untyped;
    const conv_layer *l = job->layer;
    const ptrdiff_t reach = (ROWS - 1) * l->stride + (l->size - 1) * l->dilation;
    (void)unused;
    for (place where = place_of(job, line * job->out_width); where.x < job->out_width; where.x += ROWS) {
        const ptrdiff_t left = where.x * l->stride - job->left;
        fetch_ahead(job, where);
        if (left >= 0 && left + reach < job->width)
            filter_run(true, job, where, ROWS);
        else
            filter_run(false, job, where, job->out_width - where.x);
    }
}

static ptrdiff_t blocks(const conv_job *job) {
    return job->batch * job->out_height;
}

static void work(void *untyped) {
    conv_job *job = untyped;
    work_through(&job->queue, 1, filter_line, job);
}

const conv_kernel OF_PATH(depthwise) = {pack, blocks, work, NULL};
