/* The first stage of pooling over the whole image. Its runs are fixed, so threads do not change the result. */
#include "worker.h"

enum { GROUP = 8 }; /* pixels that are summed in a register, which also keeps the rounding small */

static ptrdiff_t runs(const pool_job *job) {
    return round_up(job->pixels, POOLED_PIXELS) / POOLED_PIXELS;
}

static void sum_run(const void *untyped, ptrdiff_t block, float *sums) {
    const pool_job *job = untyped;
    const ptrdiff_t channels = job->channels, first = block % runs(job) * POOLED_PIXELS;
    const float *x = job->x + (block / runs(job) * job->pixels + first) * channels;
    memset(sums, 0, (size_t)round_up(channels, LANES) * sizeof(float));
    for (ptrdiff_t done = 0, count = smaller(POOLED_PIXELS, job->pixels - first); done < count; done += GROUP)
        for (ptrdiff_t c = 0; c < channels; c += LANES) {
            vec sum = {0};
            for (ptrdiff_t i = done; i < smaller(done + GROUP, count); i++)
                sum += VEC(x + i * channels + vector_start(c, channels));
            VEC(sums + c) += sum;
        }
    for (ptrdiff_t c = 0; c < channels; c += LANES)
        VEC(job->sums + block * channels + vector_start(c, channels)) = VEC(sums + c);
}

static ptrdiff_t blocks(const pool_job *job) {
    return job->batch * runs(job);
}

static void work(void *untyped) {
    pool_job *job = untyped;
    work_through(&job->queue, round_up(job->channels, LANES), sum_run, job);
}

const pool_kernel OF_PATH(pool) = {blocks, work};
