/* The way into a chain: an image's planes, padded, stretched and unshuffled by 2 into FOLDED channels. */
#include "kernels.h"
#include "vectors/vectors.h"

/* One pixel of the result, from any column. */
INLINE quad fold_edge(const float *upper, const float *lower, ptrdiff_t width, ptrdiff_t x) {
    const ptrdiff_t left = nearest(2 * x, width), right = nearest(2 * x + 1, width);
    return (quad){upper[left], upper[right], lower[left], lower[right]};
}

static void fold_line(const fold_job *job, ptrdiff_t line, float *out) {
    const ptrdiff_t width = job->width, whole = width / 4 * 2, first = job->left, end = first + job->columns;
    const float stretch = job->stretch, shift = job->shift;
    out -= first * FOLDED;
    for (ptrdiff_t c = 0; c < FOLDED / 4; c++, out += 4) {
        if (c >= job->channels) {
            for (ptrdiff_t x = first; x < end; x++) QUAD(out + x * FOLDED) = (quad){0};
            continue;
        }
        const float *plane = job->image + c * job->height * width;
        const float *upper = plane + nearest(2 * line, job->height) * width;
        const float *lower = plane + nearest(2 * line + 1, job->height) * width;
        for (ptrdiff_t x = first; x < 0; x++)
            QUAD(out + x * FOLDED) = fold_edge(upper, lower, width, x) * stretch + shift;
        for (ptrdiff_t x = 0; x < whole; x += 2) {
            const quad a = QUAD(upper + 2 * x) * stretch + shift, b = QUAD(lower + 2 * x) * stretch + shift;
            QUAD(out + x * FOLDED) = low_halves(a, b);
            QUAD(out + (x + 1) * FOLDED) = high_halves(a, b);
        }
        for (ptrdiff_t x = whole; x < end; x++)
            QUAD(out + x * FOLDED) = fold_edge(upper, lower, width, x) * stretch + shift;
    }
}

static ptrdiff_t blocks(const fold_job *job) {
    return job->lines;
}

static void work(void *untyped) {
    fold_job *job = untyped;
    for (ptrdiff_t block; (block = take_block(&job->queue)) >= 0;)
        fold_line(job, job->top + block, job->y + block * job->columns * FOLDED);
}

const fold_kernel OF_PATH(fold) = {blocks, work};
