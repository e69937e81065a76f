/* The way into a chain: an image's planes, padded, stretched and unshuffled by 2 into UNSHUFFLED channels. */
#include "kernels.h"
#include "vectors/vectors.h"

/* One pixel of the result, from any column. */
INLINE quad unshuffle_edge(const float *upper, const float *lower, ptrdiff_t width, ptrdiff_t x) {
    const ptrdiff_t left = nearest(2 * x, width), right = nearest(2 * x + 1, width);
    return (quad){upper[left], upper[right], lower[left], lower[right]};
}

static void unshuffle_line(const unshuffle_job *job, ptrdiff_t line, float *out) {
    const ptrdiff_t width = job->width, whole = width / 4 * 2, first = job->left, end = first + job->columns;
    const float stretch = job->stretch, shift = job->shift;
    out -= first * UNSHUFFLED;
    for (ptrdiff_t c = 0; c < UNSHUFFLED / 4; c++, out += 4) {
        if (c >= job->channels) {
            for (ptrdiff_t x = first; x < end; x++) QUAD(out + x * UNSHUFFLED) = (quad){0};
            continue;
        }
        const float *plane = job->image + c * job->height * width;
        const float *upper = plane + nearest(2 * line, job->height) * width;
        const float *lower = plane + nearest(2 * line + 1, job->height) * width;
        for (ptrdiff_t x = first; x < 0; x++)
            QUAD(out + x * UNSHUFFLED) = unshuffle_edge(upper, lower, width, x) * stretch + shift;
        for (ptrdiff_t x = 0; x < whole; x += 2) {
            const quad a = QUAD(upper + 2 * x) * stretch + shift, b = QUAD(lower + 2 * x) * stretch + shift;
            QUAD(out + x * UNSHUFFLED) = low_halves(a, b);
            QUAD(out + (x + 1) * UNSHUFFLED) = high_halves(a, b);
        }
        for (ptrdiff_t x = whole; x < end; x++)
            QUAD(out + x * UNSHUFFLED) = unshuffle_edge(upper, lower, width, x) * stretch + shift;
    }
}

static ptrdiff_t blocks(const unshuffle_job *job) {
    return job->lines;
}

static void work(void *untyped) {
    unshuffle_job *job = untyped;
    for (ptrdiff_t block; (block = take_block(&job->queue)) >= 0;)
        unshuffle_line(job, job->top + block, job->y + block * job->columns * UNSHUFFLED);
}

const unshuffle_kernel OF_PATH(unshuffle) = {blocks, work};
