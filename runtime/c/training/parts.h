/* Running a job's parts on PyTorch's threads. A pool of our own would compete with those, which spin between operators. */
#ifndef PNEN_TRAINING_PARTS_H
#define PNEN_TRAINING_PARTS_H

#include <stdatomic.h>
#include <stddef.h>

/* OpenMP's GOMP_parallel: it calls `work` on up to `threads` threads, and waits for them. */
typedef void parallel_call(void (*work)(void *), void *data, unsigned threads, unsigned flags);

typedef struct {
    void (*run)(const void *job, float *scratch, ptrdiff_t part);
    const void *job;
    float *scratch;
    ptrdiff_t count;
    atomic_ptrdiff_t next;
} parts;

static void take_parts(void *data) {
    parts *p = data;
    for (ptrdiff_t part; (part = p->next++) < p->count;) p->run(p->job, p->scratch, part);
}

#endif
