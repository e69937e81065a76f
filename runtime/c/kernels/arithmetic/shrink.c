/* The mean of each square of pixels, in one pass over the image. */
#include "worker.h"

enum { LINES = 8 }; /* of the result, in a block */

/* Each column's sum over the rows of one line of squares, with the last repeated up to the padded width. */
INLINE void sum_rows(const shrink_job *job, const float *plane, ptrdiff_t line, float *sums) {
    const ptrdiff_t width = job->width, whole = width / LANES * LANES;
    memset(sums, 0, (size_t)width * sizeof(float));
    for (ptrdiff_t y = line * job->factor; y < (line + 1) * job->factor; y++) {
        const float *row = plane + nearest(y, job->height) * width;
        for (ptrdiff_t x = 0; x < whole; x += LANES) VEC(sums + x) += VEC(row + x);
        for (ptrdiff_t x = whole; x < width; x++) sums[x] += row[x];
    }
    for (ptrdiff_t x = width; x < job->out_width * job->factor; x++) sums[x] = sums[width - 1];
}

/* The compiler vectorises this where `factor` is a constant. */
INLINE void average_columns(ptrdiff_t factor, const float *restrict sums, ptrdiff_t count, float *restrict out) {
    const float share = 1.f / (float)(factor * factor);
    for (ptrdiff_t x = 0; x < count; x++) {
        float sum = sums[x * factor];
        for (ptrdiff_t i = 1; i < factor; i++) sum += sums[x * factor + i];
        out[x] = sum * share;
    }
}

static void shrink_block(const void *untyped, ptrdiff_t block, float *sums) {
    const shrink_job own = *(const shrink_job *)untyped, *job = &own; /* a copy, so that stores cannot alias it */
    for (ptrdiff_t line = block * LINES; line < smaller((block + 1) * LINES, job->planes * job->out_height); line++) {
        float *out = job->y + line * job->out_width;
        sum_rows(job, job->x + line / job->out_height * job->height * job->width, line % job->out_height, sums);
        switch (job->factor) {
        case 2: average_columns(2, sums, job->out_width, out); break;
        case 4: average_columns(4, sums, job->out_width, out); break;
        case 8: average_columns(8, sums, job->out_width, out); break;
        default: average_columns(job->factor, sums, job->out_width, out);
        }
    }
}

static ptrdiff_t blocks(const shrink_job *job) {
    return round_up(job->planes * job->out_height, LINES) / LINES;
}

static void work(void *untyped) {
    shrink_job *job = untyped;
    work_through(&job->queue, job->out_width * job->factor, shrink_block, job);
}

const shrink_kernel OF_PATH(shrink) = {blocks, work};
