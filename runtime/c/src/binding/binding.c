/* What pnen's Python package needs beyond pnen.h: the parts of an engine on their own, for the exporter and its gate.
 * pnen_runtime/libpnen.py declares each of these, and gets it by name. */
#include <stdio.h>
#include <stdlib.h>

#include "backends/gpu.h"
#include "backends/host.h"
#include "backends/opening.h"
#include "backends/session.h"
#include "base/hardware.h"
#include "engine/arguments.h"
#include "engine/engine.h"
#include "engine/grid.h"
#include "engine/strength.h"
#include "export/export_files.h"

static pnen_status fail_with(pnen_status status, const char *message) {
    return fail(status, "%s", message);
}

static int tell_progress(void *unused, size_t done, size_t total) {
    (void)unused;
    return ask_host(&(Request){TELL_PROGRESS, .numbers = {done, total}}) != PNEN_OK;
}

static void tell_log(void *unused, pnen_level level, const char *message) {
    (void)unused;
    ask_host(&(Request){TELL_LOG, .numbers = {level}, .text = message});
}

static void cpu_model(Path *model) {
    *model = os_cpu_model();
}

static Bytes bytes_of(const char *text) {
    return (Bytes){(const uint8_t *)text, strlen(text)};
}

/* The export's name, the file that describes it, its problem, and for an ONNX file on its own the header of that. */
static pnen_status find_export(const char *source, Path found[4]) {
    Export *export = calloc(1, sizeof *export);
    Bytes graph, header = {NULL, 0};
    if (!export) return out_of_memory();
    pnen_status status = open_export(source, export);
    found[0] = export->name, found[1] = export->source, found[2] = path_of("%s", export->problem),
    found[3] = (Path){""};
    if (!status && export->alone && !(status = read_file(found[1].text, &graph))) {
        if (find_metadata(graph, &header)) found[3] = path_of("%.*s", (int)header.size, (const char *)header.data);
        free_bytes(graph);
    }
    free_manifest(&export->manifest);
    free(export);
    return status;
}

/* The first variant of the manifest, or its first for frames. */
static pnen_status open_variant(const char *text, const char *folder, int threads, Backend **backend) {
    Manifest manifest;
    TRY(parse_manifest(bytes_of(text), "the manifest", &manifest));
    const Variant *variant = manifest.frames.variant_count ? manifest.frames.variants : manifest.variants;
    const pnen_status status = open_backend(&(Job){variant, &manifest, folder, threads, true, true}, backend);
    free_manifest(&manifest);
    return status;
}

static size_t longest_side_of(const Backend *backend) {
    return backend->max_side;
}

static pnen_status run_floats(Backend *backend, size_t count, size_t height, size_t width, float *input,
                              float *output) {
    return run_batch(backend, &(Batch){count, height, width, input, output, .stop = NULL});
}

/* The frames of one clip, each into the same output. */
static pnen_status run_bytes(Backend *backend, const pnen_picture *inputs, size_t count, const pnen_picture *output,
                             double strength) {
    Picture pictures[2];
    State state = {NULL, NULL};
    pnen_status status = read_nth_picture(output, 0, "output", pictures + 1);
    for (size_t i = 0; i < count && !status; i++)
        if (!(status = read_nth_picture(inputs, i, "input", pictures)))
            status = run_frame(backend, (Frame){pictures, pictures + 1, (float)strength, .state = &state});
    forget_state(&state);
    return status;
}

static pnen_status convert(const pnen_picture *input, const pnen_picture *output) {
    Picture from, to;
    TRY(read_nth_picture(input, 0, "input", &from));
    TRY(read_nth_picture(output, 0, "output", &to));
    if (from.width == to.width && from.height == to.height && from.colours == to.colours)
        return copy_pixels(&from, &to);
    return fail(PNEN_ERROR_ARGUMENT, "%zux%zu pixels of %zu colours do not fit %zux%zu of %zu", from.width, from.height,
                from.colours, to.width, to.height, to.colours);
}

/* Any output of the graph of a back end on onnxruntime. */
static pnen_status fetch_tensor(Backend *backend, const Tensor *input, const Tensor *output) {
    const bool alone = begin_work(backend);
    const pnen_status status = run_session(backend->handle, ort.cpu_memory, input, 1, output, 1, NULL);
    end_work(backend, alone);
    return status;
}

typedef struct {
    const char *spec;
    size_t network; /* the host's handle */
    uint64_t max_pixels;
    size_t max_side;
    double strength;
    bool last_pass_only, one_shape;
} Tiling;

/* A picture through a network of the host's, as an engine would take it, but with no fallback and no judgement. */
static pnen_status run_tiled(const Tiling *tiling, const pnen_picture *input, const pnen_picture *output) {
    Pair pair = {.last = NULL};
    ModelSpec spec;
    TRY(parse_spec(bytes_of(tiling->spec), &spec));
    TRY(read_nth_picture(input, 0, "input", &pair.input));
    TRY(read_nth_picture(output, 0, "output", &pair.output));
    Watch watch = {tell_progress, NULL, .parts = 1, .total = 1, .last_told = os_seconds()};
    Treatment how = {new_backend(&spec, 1), tiling->strength, .last_pass_only = tiling->last_pass_only,
                     .allows_nan = true, .watch = &watch};
    if (!how.backend) return out_of_memory();
    adopt_hosted(tiling->network, how.backend);
    how.backend->max_side = tiling->max_side, how.backend->one_shape = tiling->one_shape;
    const pnen_status status = run_grid(&how, &pair, 1, tiling->max_pixels);
    release_backend(how.backend);
    return status;
}

static pnen_status judge_strength(const char *text, double strength, const char *name) {
    ModelSpec spec;
    TRY(parse_spec(bytes_of(text), &spec));
    return check_strength(&spec, strength, name);
}

pnen_function pnen_internal(const char *name) {
#define OFFER(function)                                                                                                \
    if (same(name, #function)) return (pnen_function)function
    OFFER(set_host);
    OFFER(fail_with);
    OFFER(last_cause);
    OFFER(tell_progress);
    OFFER(tell_log);
    OFFER(host_frame);
    OFFER(is_chain);
    OFFER(find_export);
    OFFER(open_engine);
    OFFER(check_fork);
    OFFER(open_variant);
    OFFER(longest_side_of);
    OFFER(run_floats);
    OFFER(run_bytes);
    OFFER(convert);
    OFFER(fetch_tensor);
    OFFER(release_backend);
    OFFER(run_tiled);
    OFFER(judge_strength);
    OFFER(probe_backend);
    OFFER(probe_builder);
    OFFER(probe_kernels);
    OFFER(require_webgpu_gpu);
    OFFER(find_gpu);
    OFFER(check_cuda);
    OFFER(os_usable_cores);
    OFFER(os_available_memory);
    OFFER(cpu_model);
    OFFER(cpu_has_bf16);
    return NULL;
}
