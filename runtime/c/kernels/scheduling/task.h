/* One job on the threads of a pool that belongs to someone else.
 *
 * onnxruntime's pool has the thread that started a job spin until the others have finished theirs. On a busy machine,
 * or with more threads than cores, one of them is often waiting for a core, and the spinning keeps it waiting. So the
 * starting thread waits here instead, asleep, and returns to the pool only when there is nothing left to wait for. */
#ifndef PNEN_TASK_H
#define PNEN_TASK_H

#include <stddef.h>

typedef struct {
    void (*work)(void *job);
    void *job;
    const void *starter; /* stands for a thread */
    int working;         /* how many are in `work` */
} task;

task start_task(void (*work)(void *job), void *job);

/* For each thread of the pool to call, the starting one included. */
void join_task(void *task, size_t unused);

#endif
