#include "opening.h"

#include "base/forks.h"
#include "host.h"

static const struct {
    const char *name;
    pnen_status (*probe)(Path *);
    pnen_status (*open)(const Job *, Backend *);
} PROVIDERS[] = {
#define ENTRY(name) {#name, probe_##name, open_##name},
    EACH_BACKEND(ENTRY)
#undef ENTRY
};

/* One more than the fork depth of the process that first ran on a GPU. Its forks inherit a driver they cannot use. */
static unsigned gpu_owner;

static bool is_on_gpu(const char *name) {
    return same(name, "tensorrt") || same(name, "cuda") || same(name, "webgpu");
}

pnen_status check_fork(const char *name) {
    const unsigned owner = __atomic_load_n(&gpu_owner, __ATOMIC_RELAXED);
    if (!is_on_gpu(name) || !owner || owner == fork_depth() + 1) return PNEN_OK;
    return fail(PNEN_ERROR_BACKEND,
                "the GPU cannot serve a process that was forked after it was used: spawn the workers, as "
                "multiprocessing.get_context('spawn') does, or load the model only in them");
}

static pnen_status find_provider(const char *name, size_t *index) {
    for (*index = 0; *index < COUNT(PROVIDERS); ++*index)
        if (same(name, PROVIDERS[*index].name)) return PNEN_OK;
    return fail(PNEN_ERROR_UNAVAILABLE, "this pnen has no back end '%s'", name);
}

pnen_status probe_backend(const char *name, Path *description) {
    size_t index;
    TRY(find_provider(name, &index));
    return PROVIDERS[index].probe(description);
}

pnen_status open_backend(const Job *job, Backend **opened) {
    const char *name = job->variant->backend;
    size_t index;
    *opened = NULL;
    TRY(find_provider(name, &index));
    TRY(check_fork(name));
    Backend *backend = new_backend(&job->manifest->model, job->variant->bytes_per_pixel);
    if (!backend) return out_of_memory();
    backend->one_shape = same(name, "cuda"), backend->fixed_values = same(name, "tensorrt");
    const bool stand_in = host_serves(name);
    const pnen_status status =
        stand_in ? open_hosted(job, NULL, (Bytes){NULL, 0}, backend) : PROVIDERS[index].open(job, backend);
    if (status) {
        release_backend(backend);
        return status;
    }
    if (is_on_gpu(name) && !stand_in) __atomic_store_n(&gpu_owner, fork_depth() + 1, __ATOMIC_RELAXED);
    *opened = backend;
    return PNEN_OK;
}
