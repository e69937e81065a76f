/* A gated exit in one pass: the blur, its gate and the residual. */
#include "activations.h"
#include "worker.h"

enum { LINES = 8, HALF = BLUR / 2 }; /* the rows of a block */

/* Each column's sum over BLUR rows around `y`, with HALF repeated at either end. */
INLINE void sum_rows(const restore_job *job, const float *plane, ptrdiff_t y, float *sums) {
    const ptrdiff_t width = job->width;
    const float *rows[BLUR];
    for (int i = 0; i < BLUR; i++) rows[i] = plane + nearest(y + i - HALF, job->height) * width;
    for (ptrdiff_t x = 0; x < width; x += LANES) {
        vec sum = {0};
        for (int i = 0; i < BLUR; i++) sum += load_some(rows[i] + x, width - x);
        VEC(sums + HALF + x) = sum;
    }
    for (int i = 0; i < HALF; i++) sums[i] = sums[HALF], sums[HALF + width + i] = sums[HALF + width - 1];
}

static ptrdiff_t row_floats(const restore_job *job) {
    return round_up(job->width, LANES) + LANES;
}

static void restore_block(const void *untyped, ptrdiff_t block, float *scratch) {
    const restore_job own = *(const restore_job *)untyped, *job = &own; /* a copy, so that stores cannot alias it */
    const ptrdiff_t width = job->width, area = job->height * width, channels = job->channels;
    float *gates = scratch, *sums = scratch + row_floats(job);
    memset(sums, 0, (size_t)row_floats(job) * sizeof(float));
    for (ptrdiff_t line = block * LINES; line < smaller((block + 1) * LINES, job->batch * job->lines); line++) {
        const ptrdiff_t n = line / job->lines, y = job->top + line % job->lines;
        const float *changes =
            job->changes + n * (channels + 1) * job->changes_plane + (y - job->top) * job->changes_line;
        for (ptrdiff_t x = 0; x < width; x += LANES)
            VEC(gates + x) = sigmoid(load_some(changes + channels * job->changes_plane + x, width - x));
        for (ptrdiff_t c = 0; c < channels; c++) {
            const ptrdiff_t plane = (n * channels + c) * area, at = plane + y * width;
            sum_rows(job, job->image + plane, y, sums);
            for (ptrdiff_t x = 0; x < width; x += LANES) {
                vec sum = {0};
                for (int i = 0; i < BLUR; i++) sum += VEC(sums + x + i);
                const vec pixel = load_some(job->image + at + x, width - x);
                const vec result = pixel + VEC(gates + x) * (sum * (1.f / (BLUR * BLUR)) - pixel) +
                                   job->scale * load_some(changes + c * job->changes_plane + x, width - x);
                store_some(job->y + at + x, result, width - x);
            }
        }
    }
}

static ptrdiff_t blocks(const restore_job *job) {
    return round_up(job->batch * job->lines, LINES) / LINES;
}

static void work(void *untyped) {
    restore_job *job = untyped;
    work_through(&job->queue, 2 * row_floats(job), restore_block, job);
}

const restore_kernel OF_PATH(restore) = {blocks, work};
