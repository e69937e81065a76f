#include "session.h"

#include <stdio.h>
#include <stdlib.h>

#include "allocator.h"
#include "export/weights.h"
#include "operators.h"

enum { LIMITS_SPINNING = 26 }; /* the first minor version of onnxruntime that can */

/* Left to itself, onnxruntime sees neither affinity nor a quota, pins its threads, and has them spin at length. A
 * thread that spins on a shared core keeps from it the very thread that it waits for. So ours spin just long enough to
 * bridge two operators, not between runs, and not at all if there are more of them than cores. */
static pnen_status set_threads(OrtOptions *options, int threads) {
    const int cores = os_usable_cores();
    const bool spins = threads <= cores && ort.minor >= LIMITS_SPINNING;
    TRY(checked(ort.SetIntraOpNumThreads(options, threads ? threads : cores)));
    TRY(checked(ort.AddSessionConfigEntry(options, "session.intra_op.allow_spinning", spins ? "1" : "0")));
    TRY(checked(ort.AddSessionConfigEntry(options, "session.intra_op.spin_duration_us", "50")));
    return checked(ort.AddSessionConfigEntry(options, "session.force_spinning_stop", "1"));
}

static pnen_status set_common_options(OrtOptions *options, int threads) {
    TRY(set_threads(options, threads));
    TRY(checked(ort.SetSessionLogSeverityLevel(options, ORT_LOG_FATAL)));
    return checked(ort.DisableMemPattern(options)); /* it would keep a plan for every image size ever seen */
}

static pnen_status wrap(const OrtMemory *memory, const Tensor *tensor, OrtValue **value) {
    if ((*value = tensor->value)) return PNEN_OK;
    return checked(ort.CreateTensorWithDataAsOrtValue(memory, tensor->data, tensor->bytes, tensor->shape, tensor->rank,
                                                      tensor->type, value));
}

pnen_status run_session(OrtSession *session, const OrtMemory *memory, const Tensor inputs[], size_t count,
                        const Tensor outputs[], size_t output_count, OrtRunOptions *stop) {
    OrtValue *values[3 + MOST_SETTINGS] = {NULL};
    const Tensor *tensors[COUNT(values)];
    const char *names[COUNT(values)];
    pnen_status status = PNEN_OK;
    for (size_t i = 0; i < count + output_count; i++) {
        tensors[i] = i < count ? inputs + i : outputs + (i - count), names[i] = tensors[i]->name;
        if (!status) status = wrap(memory, tensors[i], values + i);
    }
    take_logged_error();
    if (!status)
        status = checked(ort.Run(session, stop, names, values, count, names + count, output_count, values + count));
    for (size_t i = 0; i < count + output_count; i++)
        if (!tensors[i]->value) ort.ReleaseValue(values[i]);
    return status;
}

static Tensor number(const char *name, float *value) {
    return (Tensor){name, value, ORT_FLOAT, sizeof *value, 1, {1}, NULL};
}

static Tensor planes(const char *name, float *data, const Batch *batch, size_t channels, size_t scale) {
    const size_t height = batch->height * scale, width = batch->width * scale;
    return (Tensor){name,      data,
                    ORT_FLOAT, batch->count * channels * height * width * sizeof *data,
                    .rank = 4, .shape = {(int64_t)batch->count, (int64_t)channels, (int64_t)height, (int64_t)width}};
}

/* onnxruntime refuses to write a result of another shape into ours. */
static pnen_status name_wrong_scale(pnen_status status, const Batch *batch, size_t scale) {
    const char *shape = strstr(pnen_last_error(), "OrtValue") ? strrchr(pnen_last_error(), '{') : NULL;
    size_t height, width;
    if (!shape || sscanf(shape, "{%*u,%*u,%9zu,%9zu}", &height, &width) != 2) return status;
    return fail(status, "it turns %zu×%zu pixels into %zu×%zu, but its export says scale %zu", batch->width,
                batch->height, width, height, scale);
}

static pnen_status run(Backend *backend, const Batch *batch) {
    const ModelSpec *spec = &backend->spec;
    Values values = batch->values;
    Tensor inputs[1 + MOST_SETTINGS] = {planes(INPUT_NAME, batch->input, batch, input_channels(spec), 1)};
    const Tensor output = planes(OUTPUT_NAME, batch->output, batch, output_channels(spec), spec->scale);
    char names[MOST_SETTINGS][sizeof SETTING_PREFIX + WORD_SIZE];
    size_t count = 1;
    for (size_t i = 0; i < spec->setting_count; i++) {
        snprintf(names[i], sizeof names[i], SETTING_PREFIX "%s", spec->settings[i].name);
        if (values.changed[i]) inputs[count++] = number(names[i], values.of + i);
    }
    if (backend->rounds_by_contrast)
        pnen_kernels_expect(batch->input, batch->count * input_channels(spec), batch->height, batch->width);
    expect_memory(batch->count * padded_pixels(batch->height, batch->width, spec) * backend->bytes_per_pixel);
    const pnen_status status = run_session(backend->handle, ort.cpu_memory, inputs, count, &output, 1, batch->stop);
    expect_memory(0);
    return status ? name_wrong_scale(status, batch, spec->scale) : PNEN_OK;
}

static Tensor pixels(const char *name, void *data, const Picture *like) {
    return (Tensor){name,      data,
                    ORT_UINT8, like->height * like->width * like->colours,
                    .rank = 4, .shape = {1, (int64_t)like->height, (int64_t)like->width, (int64_t)like->colours}};
}

Tensor state_tensor(const char *name, void *data, const Frame *frame) {
    const Picture *like = frame->input;
    return planes(name, data, &(Batch){1, like->height, like->width, .stop = NULL}, state_planes(like->colours), 1);
}

pnen_status run_frame_tensors(OrtSession *session, const OrtMemory *memory, const Frame *frame, FrameBuffers buffers,
                              float *strength, const Tensor states[2]) {
    Tensor inputs[3] = {pixels(INPUT_NAME, buffers.source, frame->input)};
    Tensor outputs[2] = {pixels(OUTPUT_NAME, buffers.target, frame->output)};
    size_t count = 1;
    if (strength) inputs[count++] = number(STRENGTH_NAME, strength);
    if (frame->state) inputs[count++] = states[0], outputs[1] = states[1];
    return run_session(session, memory, inputs, count, outputs, frame->state ? 2 : 1, NULL);
}

/* A clip's state, on whichever device the session writes it. */
typedef struct {
    OrtAllocator *allocator;
    OrtValue *last, *next;
} Kept;

static void free_kept(Backend *backend, void *handle) {
    Kept *kept = handle;
    (void)backend;
    ort.ReleaseValue(kept->last);
    ort.ReleaseValue(kept->next);
    if (kept->allocator) ort.ReleaseAllocator(kept->allocator);
    free(kept);
}

/* The first frame of a clip reads zeros from the host, which the caller frees. */
static pnen_status prepare_states(OrtSession *session, const Frame *frame, Tensor states[2]) {
    Kept *kept = frame->state->handle;
    const OrtMemory *places[2];
    if (!kept) {
        if (!(kept = frame->state->handle = calloc(1, sizeof *kept))) return out_of_memory();
        TRY(checked(ort.SessionGetMemoryInfoForOutputs(session, places, COUNT(places))));
        TRY(checked(ort.CreateAllocator(session, places[1], &kept->allocator)));
    }
    OrtValue *spare = kept->last;
    states[0] = state_tensor(STATE_NAME, NULL, frame), states[1] = state_tensor(NEXT_STATE_NAME, NULL, frame);
    if (!spare) TRY(checked(ort.CreateTensorAsOrtValue(kept->allocator, states[1].shape, 4, ORT_FLOAT, &spare)));
    states[0].value = kept->last = kept->next, states[1].value = kept->next = spare;
    return kept->last || (states[0].data = calloc(1, states[0].bytes)) ? PNEN_OK : out_of_memory();
}

typedef struct {
    const Backend *backend;
    const Frame *frame;
} FrameJob;

static pnen_status compute_frame(void *untyped, FrameBuffers buffers) {
    const FrameJob *job = untyped;
    const Backend *backend = job->backend;
    float strength = job->frame->strength;
    Tensor states[2] = {{.data = NULL}};
    if (job->frame->state) TRY(prepare_states(backend->handle, job->frame, states));
    expect_memory(job->frame->input->width * job->frame->input->height * backend->bytes_per_pixel);
    const pnen_status status = run_frame_tensors(backend->handle, ort.cpu_memory, job->frame, buffers,
                                                 has_strength(&backend->spec) ? &strength : NULL, states);
    expect_memory(0);
    free(states->data);
    return status;
}

static pnen_status run_on_frame(Backend *backend, const Frame *frame) {
    return through_buffers(frame, (FrameBuffers){NULL, NULL}, compute_frame, &(FrameJob){backend, frame});
}

static void close_session(Backend *backend) {
    ort.ReleaseSession(backend->handle);
}

/* Whether the graph leaves the first size of its input open. */
static bool takes_batches(const OrtSession *session) {
    OrtTypeInfo *type;
    const OrtShapeInfo *shape = NULL;
    int64_t first = 1;
    if (checked(ort.SessionGetInputTypeInfo(session, 0, &type))) return false;
    if (!checked(ort.CastTypeInfoToTensorInfo(type, &shape)) && shape) checked(ort.GetDimensions(shape, &first, 1));
    ort.ReleaseTypeInfo(type);
    return first < 0;
}

pnen_status open_session(const Job *job, Bytes graph, const File *file, Configure configure, Backend *backend) {
    static const BackendKind kind = {run, run_on_frame, close_session, free_kept};
    OrtOptions *options;
    OrtSession *session = NULL;
    take_logged_error();
    TRY(checked(ort.CreateSessionOptions(&options)));
    pnen_status status = set_common_options(options, job->threads);
    if (!status) status = configure(options, job);
    const bool alone = begin_work(backend);
    if (!status) status = checked(ort.CreateSessionFromArray(ort.env, graph.data, graph.size, options, &session));
    end_work(backend, alone);
    ort.ReleaseSessionOptions(options);
    if (status == PNEN_OK) {
        backend->kind = &kind, backend->handle = session, backend->file = file->name;
        backend->batches = takes_batches(session);
        return PNEN_OK;
    }
    Path logged = take_logged_error();
    if (*logged.text && !strstr(logged.text, pnen_last_error()))
        status = fail(status, "%s: %s", pnen_last_error(), logged.text);
    return fail(status, "%s does not load: %s", file->name, pnen_last_error());
}

pnen_status open_graph(const Job *job, Configure configure, Backend *backend) {
    Bytes graph; /* the bytes that were hashed are the bytes that run, even while an export replaces the file */
    TRY(read_graph(job->manifest, &job->variant->graph, job->folder, &graph));
    pnen_status status = open_session(job, graph, &job->variant->graph, configure, backend);
    free_bytes(graph);
    return status;
}
