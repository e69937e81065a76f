#include "task.h"

#include "os.h"

/* Seconds. On an idle machine the last block usually ends sooner, and a sleep would overshoot it. */
static const double LONGEST_SPIN = 100e-6;

static _Thread_local char this_thread;

task start_task(void (*work)(void *job), void *job) {
    return (task){work, job, &this_thread, 0};
}

/* It looks again after each nap. If the last thread woke it, it could take that thread's core before the pool knew that
 * it had finished, and spin after all. */
static void wait_for_others(const task *t) {
    const double start = os_seconds();
    while (__atomic_load_n(&t->working, __ATOMIC_RELAXED))
        if (os_seconds() - start > LONGEST_SPIN) os_nap();
}

void join_task(void *untyped, size_t unused) {
    task *t = untyped;
    (void)unused;
    __atomic_fetch_add(&t->working, 1, __ATOMIC_RELAXED); /* the pool itself orders the threads' stores */
    t->work(t->job);
    if (__atomic_sub_fetch(&t->working, 1, __ATOMIC_RELAXED) && t->starter == &this_thread) wait_for_others(t);
}
