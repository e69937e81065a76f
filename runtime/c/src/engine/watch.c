#include "watch.h"

#include <stdlib.h>

#include "backends/onnxruntime.h"
#include "base/pool.h"

/* A run on a thread of its own. */
typedef struct {
    Backend *backend;
    Batch batch;
    float *workspace; /* set once nobody waits for it */
    bool finished;
    pnen_status status;
    Path error;
} Errand;

static OsLock lock = OS_LOCK_INIT;
static OsSignal finished = OS_SIGNAL_INIT;
static size_t cancelled_runs;

/* A thread waits a while for the next errand. On a busy machine, a new one may start on the core of onnxruntime's
 * worker, and be left there for some 50 ms. */
static const double WAITING_SECONDS = 1;
static OsSignal handed_over = OS_SIGNAL_INIT;
static size_t waiting_threads;
static Errand *next_errand;

static void start_child(void) {
    os_lock_init(&lock);
    finished = handed_over = (OsSignal)OS_SIGNAL_INIT;
    cancelled_runs = waiting_threads = 0, next_errand = NULL;
}

__attribute__((constructor)) static void watch_forks(void) {
    os_on_fork(start_child);
}

static pnen_status ask(Watch *watch) {
    const bool stop = watch->progress && watch->progress(watch->user, watch->done, watch->total);
    watch->last_told = os_seconds();
    return stop ? fail(PNEN_CANCELLED, "cancelled after %zu of %zu tiles", watch->done, watch->total) : PNEN_OK;
}

pnen_status tell(Watch *watch, size_t done, size_t total) {
    watch->done = watch->part * total + done, watch->total = watch->parts * total;
    return ask(watch);
}

pnen_status tell_again(Watch *watch) {
    return os_seconds() - watch->last_told < POLL_SECONDS * 0.9 ? PNEN_OK : ask(watch);
}

static void end_errand(Errand *errand) {
    ort.ReleaseRunOptions(errand->batch.stop);
    release_backend(errand->backend);
    pool_give(errand->workspace);
    free(errand);
}

/* Returns the next, or null. */
static Errand *run_errand(Errand *errand) {
    errand->status = run_batch(errand->backend, &errand->batch);
    if (errand->status) errand->error = path_of("%s", pnen_last_error());
    os_lock(&lock);
    if (errand->workspace) {
        os_unlock(&lock);
        end_errand(errand);
        os_lock(&lock);
        cancelled_runs--;
    } else {
        errand->finished = true;
    }
    os_wake_all(&finished);
    waiting_threads++;
    for (const double end = os_seconds() + WAITING_SECONDS; !next_errand && os_seconds() < end;)
        os_wait(&handed_over, &lock, WAITING_SECONDS);
    waiting_threads--, errand = next_errand, next_errand = NULL;
    os_unlock(&lock);
    return errand;
}

static void *run_errands(void *errand) {
    while (errand) errand = run_errand(errand);
    return NULL;
}

static bool start_errand(Errand *errand) {
    os_lock(&lock);
    const bool taken = waiting_threads && !next_errand;
    if (taken) next_errand = errand, os_wake_all(&handed_over);
    os_unlock(&lock);
    return taken || os_start_thread(run_errands, errand);
}

/* With the lock held, before and after. */
static pnen_status wait_a_little(Watch *watch) {
    os_wait(&finished, &lock, POLL_SECONDS);
    os_unlock(&lock);
    const pnen_status status = watch ? tell_again(watch) : PNEN_OK;
    os_lock(&lock);
    return status;
}

/* They hold memory, and cores, that the next run counts on. */
static pnen_status await_others(Watch *watch) {
    pnen_status status = PNEN_OK;
    os_lock(&lock);
    while (cancelled_runs && !status) status = wait_a_little(watch);
    os_unlock(&lock);
    return status;
}

void await_cancelled_runs(void) {
    await_others(NULL);
}

static pnen_status await_errand(Errand *errand, float **workspace, Watch *watch) {
    static bool guards_exit;
    pnen_status status = PNEN_OK;
    os_lock(&lock);
    while (!errand->finished && !status) status = wait_a_little(watch);
    const bool left_behind = !errand->finished;
    if (left_behind) {
        ort.ReleaseStatus(ort.RunOptionsSetTerminate(errand->batch.stop));
        errand->workspace = *workspace, *workspace = NULL, cancelled_runs++;
        if (!guards_exit) guards_exit = !atexit(await_cancelled_runs); /* before onnxruntime's own are called */
    }
    os_unlock(&lock);
    if (left_behind) return status;
    if (!status && errand->status) status = fail(errand->status, "%s", errand->error.text);
    end_errand(errand);
    return status;
}

pnen_status run_watched(Backend *backend, const Batch *batch, float **workspace, Watch *watch) {
    const double pace = (double)__atomic_load_n(&backend->picoseconds_per_pixel, __ATOMIC_RELAXED) * 1e-12;
    const bool is_short = pace > 0 && pace * (double)(batch->count * batch->height * batch->width) < POLL_SECONDS;
    TRY(tell_again(watch));
    if (is_short || !backend->stoppable || !watch->progress) return run_batch(backend, batch);
    TRY(await_others(watch));
    Errand *errand = malloc(sizeof *errand);
    if (!errand) return out_of_memory();
    *errand = (Errand){.backend = share_backend(backend), .batch = *batch};
    if (!checked(ort.CreateRunOptions(&errand->batch.stop)) && start_errand(errand))
        return await_errand(errand, workspace, watch);
    end_errand(errand);
    return run_batch(backend, batch);
}
