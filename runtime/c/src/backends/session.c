#include "session.h"

#include "weights.h"

enum { LIMITS_SPINNING = 26 }; /* the first minor version of onnxruntime that can */

/* session.py has the reasons. */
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

static void take_turn(const Backend *backend) {
    if (backend->turns) os_lock(backend->turns);
}

static void end_turn(const Backend *backend) {
    if (backend->turns) os_unlock(backend->turns);
}

pnen_status open_session(const Job *job, Bytes graph, const File *file, Configure configure, Backend *backend) {
    OrtOptions *options;
    take_logged_error();
    TRY(checked(ort.CreateSessionOptions(&options)));
    pnen_status status = set_common_options(options, job->threads);
    if (!status) status = configure(options, job);
    take_turn(backend);
    if (!status)
        status = checked(ort.CreateSessionFromArray(ort.env, graph.data, graph.size, options, &backend->session));
    end_turn(backend);
    ort.ReleaseSessionOptions(options);
    backend->file = file->name;
    if (status == PNEN_OK) return PNEN_OK;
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

void close_backend(Backend *backend) {
    if (!backend->session) return;
    take_turn(backend);
    ort.ReleaseSession(backend->session);
    end_turn(backend);
    backend->session = NULL;
}

/* The image, and perhaps the strength. onnxruntime refuses to write a result of another shape into `output`. */
static pnen_status run(Backend *backend, OrtValue *const inputs[], size_t count, OrtValue *output) {
    static const char *const input_names[] = {INPUT_NAME, STRENGTH_NAME}, *const output_name = OUTPUT_NAME;
    take_logged_error();
    take_turn(backend);
    pnen_status status = checked(ort.Run(backend->session, NULL, input_names, inputs, count, &output_name, 1, &output));
    end_turn(backend);
    return status;
}

static pnen_status wrap(float *data, size_t channels, size_t height, size_t width, OrtValue **tensor) {
    const int64_t shape[] = {1, (int64_t)channels, (int64_t)height, (int64_t)width};
    size_t bytes = channels * height * width * sizeof *data;
    return checked(
        ort.CreateTensorWithDataAsOrtValue(ort.cpu_memory, data, bytes, shape, COUNT(shape), ORT_FLOAT, tensor));
}

pnen_status run_backend(Backend *backend, const ModelSpec *spec, size_t height, size_t width, float *input,
                        float *output) {
    OrtValue *in = NULL, *out = NULL;
    pnen_status status = wrap(input, spec->channels, height, width, &in);
    if (!status) status = wrap(output, spec->channels, height * spec->scale, width * spec->scale, &out);
    if (!status) status = run(backend, &in, 1, out);
    ort.ReleaseValue(in);
    ort.ReleaseValue(out);
    return status;
}

static pnen_status wrap_pixels(const OrtMemory *memory, void *data, const Manifest *manifest, size_t scale,
                               OrtValue **tensor) {
    const size_t height = manifest->frames.height * scale, width = manifest->frames.width * scale;
    const int64_t shape[] = {1, (int64_t)height, (int64_t)width, (int64_t)manifest->model.channels};
    size_t bytes = height * width * manifest->model.channels;
    return checked(ort.CreateTensorWithDataAsOrtValue(memory, data, bytes, shape, COUNT(shape), ORT_UINT8, tensor));
}

pnen_status run_frame_tensors(Backend *backend, const Manifest *manifest, const OrtMemory *memory, FrameTensors ends) {
    static const int64_t one = 1;
    OrtValue *in[2] = {NULL, NULL}, *out = NULL;
    pnen_status status = wrap_pixels(memory, ends.input, manifest, 1, &in[0]);
    if (!status) status = wrap_pixels(memory, ends.output, manifest, manifest->model.scale, &out);
    if (!status)
        status = checked(
            ort.CreateTensorWithDataAsOrtValue(memory, ends.strength, sizeof(float), &one, 1, ORT_FLOAT, &in[1]));
    if (!status) status = run(backend, in, has_strength(&manifest->model) ? 2 : 1, out);
    ort.ReleaseValue(in[0]);
    ort.ReleaseValue(in[1]);
    ort.ReleaseValue(out);
    return status;
}
