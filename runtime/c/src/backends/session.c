#include "session.h"

#include <stdio.h>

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
    return checked(ort.CreateTensorWithDataAsOrtValue(memory, tensor->data, tensor->bytes, tensor->shape, tensor->rank,
                                                      tensor->type, value));
}

pnen_status run_session(OrtSession *session, const OrtMemory *memory, const Tensor inputs[], size_t count,
                        const Tensor *output, OrtRunOptions *stop) {
    OrtValue *values[1 + MOST_SETTINGS] = {NULL}, *result = NULL;
    const char *names[COUNT(values)];
    pnen_status status = wrap(memory, output, &result);
    for (size_t i = 0; i < count && !status; i++)
        names[i] = inputs[i].name, status = wrap(memory, inputs + i, values + i);
    take_logged_error();
    if (!status) status = checked(ort.Run(session, stop, names, values, count, &output->name, 1, &result));
    for (size_t i = 0; i < count; i++) ort.ReleaseValue(values[i]);
    ort.ReleaseValue(result);
    return status;
}

static Tensor number(const char *name, float *value) {
    return (Tensor){name, value, ORT_FLOAT, sizeof *value, 1, {1}};
}

static Tensor planes(const char *name, float *data, const Batch *batch, size_t channels, size_t scale) {
    const size_t height = batch->height * scale, width = batch->width * scale;
    return (Tensor){name,      data,
                    ORT_FLOAT, batch->count * channels * height * width * sizeof *data,
                    4,         {(int64_t)batch->count, (int64_t)channels, (int64_t)height, (int64_t)width}};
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
    const Tensor output = planes(OUTPUT_NAME, batch->output, batch, spec->channels, spec->scale);
    char names[MOST_SETTINGS][sizeof SETTING_PREFIX + WORD_SIZE];
    size_t count = 1;
    for (size_t i = 0; i < spec->setting_count; i++) {
        snprintf(names[i], sizeof names[i], SETTING_PREFIX "%s", spec->settings[i].name);
        if (values.changed[i]) inputs[count++] = number(names[i], values.of + i);
    }
    if (backend->rounds_by_contrast)
        pnen_kernels_expect(batch->input, batch->count * input_channels(spec), batch->height, batch->width);
    expect_memory(batch->count * padded_pixels(batch->height, batch->width, spec) * backend->bytes_per_pixel);
    const pnen_status status = run_session(backend->handle, ort.cpu_memory, inputs, count, &output, batch->stop);
    expect_memory(0);
    return status ? name_wrong_scale(status, batch, spec->scale) : PNEN_OK;
}

static Tensor pixels(const char *name, void *data, const Picture *like) {
    return (Tensor){name,      data,
                    ORT_UINT8, like->height * like->width * like->colours,
                    4,         {1, (int64_t)like->height, (int64_t)like->width, (int64_t)like->colours}};
}

pnen_status run_frame_tensors(OrtSession *session, const OrtMemory *memory, const Frame *frame, FrameBuffers buffers,
                              float *strength) {
    const Tensor inputs[] = {pixels(INPUT_NAME, buffers.source, frame->input), number(STRENGTH_NAME, strength)};
    const Tensor output = pixels(OUTPUT_NAME, buffers.target, frame->output);
    return run_session(session, memory, inputs, strength ? 2 : 1, &output, NULL);
}

typedef struct {
    const Backend *backend;
    const Frame *frame;
} FrameJob;

static pnen_status compute_frame(void *untyped, FrameBuffers buffers) {
    const FrameJob *job = untyped;
    const Backend *backend = job->backend;
    float strength = job->frame->strength;
    expect_memory(job->frame->input->width * job->frame->input->height * backend->bytes_per_pixel);
    const pnen_status status = run_frame_tensors(backend->handle, ort.cpu_memory, job->frame, buffers,
                                                 has_strength(&backend->spec) ? &strength : NULL);
    expect_memory(0);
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
    static const BackendKind kind = {run, run_on_frame, close_session};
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
