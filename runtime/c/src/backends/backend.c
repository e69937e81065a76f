#include "backend.h"

#include <stdlib.h>

#include "base/pool.h"
#include "pixels/rows.h"

Backend *new_backend(const ModelSpec *spec, uint64_t bytes_per_pixel) {
    Backend *backend = malloc(sizeof *backend);
    if (backend)
        *backend = (Backend){.spec = *spec, .bytes_per_pixel = bytes_per_pixel, .turn = OS_LOCK_INIT, .users = 1};
    return backend;
}

Backend *share_backend(Backend *backend) {
    __atomic_fetch_add(&backend->users, 1, __ATOMIC_RELAXED);
    return backend;
}

void release_backend(Backend *backend) {
    if (!backend || __atomic_sub_fetch(&backend->users, 1, __ATOMIC_ACQ_REL)) return;
    if (backend->kind) {
        const bool alone = begin_work(backend);
        backend->kind->close(backend);
        end_work(backend, alone);
    }
    free(backend);
}

bool begin_work(Backend *backend) {
    if (!backend->concurrent) os_lock(&backend->turn);
    const bool alone = backend->lone_calls > 0;
    if (alone) backend->lone_calls--;
    if (backend->device) os_shared_lock(backend->device, alone);
    return alone;
}

void end_work(Backend *backend, bool alone) {
    if (backend->device) os_shared_unlock(backend->device, alone);
    if (!backend->concurrent) os_unlock(&backend->turn);
}

pnen_status run_batch(Backend *backend, const Batch *batch) {
    const ModelSpec *spec = &backend->spec;
    const size_t area = batch->height * batch->width, at_once = backend->batches ? batch->count : 1;
    for (size_t i = 0; backend->fixed_values && i < spec->setting_count; i++)
        if (batch->values.changed[i])
            return fail(PNEN_ERROR_BACKEND, "the value of %s is built in", spec->settings[i].name);
    const bool alone = begin_work(backend);
    const double start = os_seconds();
    pnen_status status = PNEN_OK;
    for (size_t i = 0; i < batch->count && !status; i += at_once) {
        Batch part = *batch;
        part.count = at_once, part.input += i * input_channels(spec) * area;
        part.output += i * output_channels(spec) * area * spec->scale * spec->scale;
        status = backend->kind->run(backend, &part);
    }
    const double pace = (os_seconds() - start) * 1e12 / (double)(batch->count * batch->height * batch->width);
    if (!status) __atomic_store_n(&backend->picoseconds_per_pixel, (uint64_t)pace, __ATOMIC_RELAXED);
    end_work(backend, alone);
    return status;
}

void forget_state(State *state) {
    if (state->handle) {
        const bool alone = begin_work(state->backend);
        state->backend->kind->free_state(state->backend, state->handle);
        end_work(state->backend, alone);
    }
    release_backend(state->backend);
    *state = (State){NULL, NULL};
}

pnen_status run_frame(Backend *backend, Frame frame) {
    State still = {NULL, NULL};
    frame.state = !backend->spec.memory_frames ? NULL : frame.state ? frame.state : &still;
    if (frame.state && frame.state->backend != backend) {
        forget_state(frame.state);
        frame.state->backend = share_backend(backend);
    }
    const bool alone = begin_work(backend);
    const pnen_status status = backend->kind->run_frame(backend, &frame);
    end_work(backend, alone);
    forget_state(&still);
    return status;
}

static Picture packed_like(const Picture *picture, void *data) {
    return packed_picture(data, picture->width, picture->height, picture->colours, false, BYTES);
}

bool is_packed(const Picture *picture) {
    const Picture packed = packed_like(picture, picture->of->data);
    return picture->depth.size == 1 && !picture->coded && !picture->alpha &&
           !memcmp(picture->of, packed.of, picture->colours * sizeof *packed.of);
}

static uint8_t *place_for(const Picture *picture, uint8_t *given, uint8_t **taken) {
    if (given) return given;
    if (is_packed(picture)) return (uint8_t *)picture->of->data;
    return *taken = pool_take(picture->width * picture->height * picture->colours, 0);
}

pnen_status through_buffers(const Frame *frame, FrameBuffers buffers, pnen_status (*compute)(void *, FrameBuffers),
                            void *job) {
    FrameBuffers taken = {NULL, NULL};
    buffers.source = place_for(frame->input, buffers.source, &taken.source);
    buffers.target = place_for(frame->output, buffers.target, &taken.target);
    const Picture source = packed_like(frame->input, buffers.source),
                  target = packed_like(frame->output, buffers.target);
    pnen_status status = buffers.source && buffers.target ? PNEN_OK : out_of_memory();
    if (!status && source.of->data != frame->input->of->data) status = copy_pixels(frame->input, &source);
    if (!status) status = compute(job, buffers);
    if (!status && target.of->data != frame->output->of->data) status = copy_pixels(&target, frame->output);
    pool_give(taken.source);
    pool_give(taken.target);
    return status;
}
