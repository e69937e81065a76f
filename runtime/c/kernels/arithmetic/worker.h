/* The loop that each thread runs over a job's blocks. */
#ifndef PNEN_WORKER_H
#define PNEN_WORKER_H

#include <string.h>

#include "kernels.h"
#include "os.h"
#include "vectors/vectors.h"

/* For `os_free_aligned` to free. */
static inline float *new_zeros(ptrdiff_t count) {
    float *floats = os_allocate_aligned((size_t)count * sizeof(float));
    return floats ? memset(floats, 0, (size_t)count * sizeof(float)) : NULL;
}

/* Denormals are flushed meanwhile: they are far below the gate, and a hundred times slower. */
static inline void work_through(block_queue *queue, ptrdiff_t scratch_floats,
                                void (*run)(const void *job, ptrdiff_t block, float *scratch), const void *job) {
    ptrdiff_t block = take_block(queue);
    if (block < 0) return;
    float *scratch = os_allocate_aligned((size_t)scratch_floats * sizeof(float));
    if (!scratch) {
        __atomic_store_n(&queue->out_of_memory, true, __ATOMIC_RELAXED);
        return;
    }
    const uint64_t modes = flush_denormals();
    for (; block >= 0; block = take_block(queue)) run(job, block, scratch);
    restore_float_modes(modes);
    os_free_aligned(scratch);
}

#endif
