#include "host.h"

static _Thread_local Host host;

Host set_host(Host next) {
    const Host before = host;
    host = next;
    return before;
}

bool has_host(void) {
    return host;
}

pnen_status ask_host(Request *request) {
    return host ? host(request) : PNEN_ERROR_UNAVAILABLE;
}

bool host_serves(const char *backend) {
    return ask_host(&(Request){ASK_SERVES, .text = backend}) == PNEN_OK;
}

Path host_package(const char *name) {
    Path folder = {""};
    ask_host(&(Request){ASK_PACKAGE, .text = name, .output = &folder});
    return folder;
}

static pnen_status run(Backend *backend, const Batch *batch) {
    return ask_host(&(Request){ASK_RUN,
                               (size_t)backend->handle,
                               {batch->count, input_channels(&backend->spec), batch->height, batch->width},
                               .input = batch->input,
                               .output = batch->output});
}

static pnen_status run_on_frame(Backend *backend, const Frame *frame) {
    Request request = {
        ASK_FRAME, (size_t)backend->handle, {frame->on_device}, .input = frame, .strength = (double)frame->strength};
    if (frame->on_device)
        request.input = frame->input->of->data, request.output = frame->output->of->data,
        request.stream = frame->stream;
    if (frame->state) request.numbers[1] = (size_t)frame->state->handle, request.numbers[2] = true;
    const pnen_status status = ask_host(&request);
    if (frame->state) frame->state->handle = (void *)request.numbers[1];
    return status;
}

static void close_handle(Backend *backend, void *handle) {
    (void)backend;
    ask_host(&(Request){.question = ASK_CLOSE, .handle = (size_t)handle});
}

static void close_hosted(Backend *backend) {
    close_handle(backend, backend->handle);
}

void adopt_hosted(size_t handle, Backend *backend) {
    static const BackendKind hosted = {run, run_on_frame, close_hosted, close_handle};
    backend->kind = &hosted, backend->handle = (void *)handle;
}

pnen_status open_hosted(const Job *job, const Plan *plan, Bytes content, Backend *backend) {
    const Variant *variant = job->variant;
    const ModelSpec *spec = &job->manifest->model;
    const Frames *frames = variant->frames ? &job->manifest->frames : &(Frames){0};
    const size_t threads = (size_t)(job->threads ? job->threads : os_usable_cores());
    backend->file = plan ? plan->file.name : variant->graph.name;
    plan = plan ? plan : &(Plan){0};
    const HostJob wanted = {variant->backend,
                            variant->precision,
                            backend->file,
                            plan->builder,
                            plan->file.sha256,
                            content,
                            plan->max_side,
                            frames->width ? spec->channels : output_channels(spec),
                            spec->scale,
                            frames->width,
                            frames->height,
                            threads,
                            plan->version_compatible,
                            has_strength(spec),
                            spec->memory_frames > 0};
    Request request = {ASK_OPEN, .input = &wanted};
    TRY(ask_host(&request));
    adopt_hosted(request.handle, backend);
    backend->max_side = request.numbers[0], backend->concurrent = variant->frames;
    return PNEN_OK;
}

static pnen_status compute(void *unused, FrameBuffers buffers) {
    (void)unused, (void)buffers;
    return ask_host(&(Request){.question = ASK_COMPUTE});
}

pnen_status host_frame(const Frame *frame, uint8_t *source, uint8_t *target) {
    return through_buffers(frame, (FrameBuffers){source, target}, compute, NULL);
}
