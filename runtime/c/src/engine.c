/* The functions of pnen.h: an engine's life, the loop over tiles, and recovery; see engine.py. */
#include <math.h>
#include <stdlib.h>

#include "arguments.h"
#include "backends/onnxruntime.h"
#include "forks.h"
#include "frames.h"
#include "pixels.h"
#include "selection.h"
#include "strength.h"
#include "tile.h"
#include "wrapping.h"

enum { DEFAULT_MEMORY_MIB = 1024 };

#define QUOTED(number) #number
#define DOTTED(major, minor, patch) QUOTED(major) "." QUOTED(minor) "." QUOTED(patch)

struct pnen_engine {
    OsRecursiveLock lock; /* so that a progress function can ask what is running */
    bool processing;
    unsigned fork_depth; /* of the process that the lock, the back end and the workspace belong to */
    bool abandoned;      /* the back end is an ancestor's: only its names may be used */
    Selection selection;
    const Variant *variant;
    Backend backend;
    Workspace workspace;
    FramePath frames;
    bool ran_frame; /* the last picture took `frames` */
    uint64_t memory, max_pixels;
};

const char *pnen_version(void) {
    return DOTTED(PNEN_VERSION_MAJOR, PNEN_VERSION_MINOR, PNEN_VERSION_PATCH);
}

static const ModelSpec *spec_of(const pnen_engine *engine) {
    return &engine->selection.export.manifest.model;
}

/* A fork has none of the threads that a session waits for, nor one that was in the middle of a call. */
static void adopt(void *inherited) {
    pnen_engine *engine = inherited;
    os_recursive_init(&engine->lock);
    if (engine->processing) engine->workspace = (Workspace){0};
    engine->frames = (FramePath){0};
    engine->processing = false, engine->abandoned = true;
}

static void take_turn(pnen_engine *engine) {
    adopt_once(&engine->fork_depth, adopt, engine);
    os_recursive_lock(&engine->lock);
}

/* Move to the next variant. If there is none, the present one stays. */
static pnen_status switch_variant(pnen_engine *engine) {
    Backend next;
    const Variant *before = engine->variant;
    TRY(open_next(&engine->selection, &engine->variant, &next));
    if (!engine->abandoned) close_backend(&engine->backend);
    engine->backend = next, engine->abandoned = false;
    if (engine->variant != before) engine->max_pixels = engine->memory / engine->variant->bytes_per_pixel;
    return PNEN_OK;
}

/* Open the variant that was running once more: in a fork, and after memory ran out. */
static pnen_status reopen(pnen_engine *engine) {
    const char *backend = engine->variant->backend;
    if (engine->abandoned && (same(backend, "tensorrt") || same(backend, "cuda") || same(backend, "webgpu")))
        return fail(PNEN_ERROR_BACKEND,
                    "%s cannot run in a process that was forked after the GPU was used: fork first, "
                    "and open the engine in the child",
                    backend);
    engine->selection.next = (size_t)(engine->variant - engine->selection.export.manifest.variants);
    return switch_variant(engine);
}

pnen_status pnen_open(const char *model, const pnen_options *given, pnen_engine **opened) {
    if (!opened) return null_argument("the place for the engine");
    *opened = NULL;
    if (!model) return null_argument("the model");
    pnen_options options;
    TRY(read_options(given, &options));

    pnen_engine *engine = calloc(1, sizeof *engine);
    if (!engine) return out_of_memory();
    os_recursive_init(&engine->lock);
    engine->fork_depth = fork_depth();
    engine->memory = (uint64_t)smaller(options.memory_mib ? options.memory_mib : DEFAULT_MEMORY_MIB, UINT32_MAX) << 20;

    pnen_status status = start_selection(&engine->selection, model, &options);
    if (status == PNEN_OK) status = switch_variant(engine);
    if (status != PNEN_OK) {
        pnen_close(engine);
        return status;
    }
    *opened = engine;
    return PNEN_OK;
}

void pnen_close(pnen_engine *engine) {
    if (!engine) return;
    adopt_once(&engine->fork_depth, adopt, engine);
    if (!engine->abandoned) close_backend(&engine->backend);
    close_frames(&engine->frames);
    free_workspace(&engine->workspace);
    free_selection(&engine->selection);
    os_recursive_destroy(&engine->lock);
    free(engine);
}

pnen_status pnen_get_info(pnen_engine *engine, pnen_info *info) {
    if (!engine || !info) return null_argument(engine ? "the info" : "the engine");
    const Selection *selection = &engine->selection;
    const ModelSpec *spec = spec_of(engine);
    take_turn(engine);
    const Variant *frames = engine->ran_frame ? engine->frames.variant : NULL;
    pnen_info known = {
        .name = selection->export.name.text,
        .task = spec->task,
        .attention = spec->attention,
        .channels = (int)spec->channels,
        .scale = (int)spec->scale,
        .backend = engine->variant->backend,
        .precision = (frames ? frames : engine->variant)->precision,
        .file = frames ? engine->frames.backend.file : engine->backend.file,
        .onnxruntime = ort.version,
        .fallback = selection->problems ? selection->problems->text : NULL,
        .skipped = selection->passed_over ? selection->passed_over->text : NULL,
        .min_strength = least_strength(spec),
        .max_strength = most_strength(spec),
    };
    os_recursive_unlock(&engine->lock);
    return write_info(known, info);
}

pnen_status pnen_output_size(const pnen_engine *engine, size_t width, size_t height, size_t *output_width,
                             size_t *output_height) {
    if (!engine || !output_width || !output_height)
        return null_argument(engine ? "the place for the size" : "the engine");
    size_t scale = spec_of(engine)->scale, longest = LARGEST_SIDE / scale;
    if (!width || !height || larger(width, height) > longest)
        return fail(PNEN_ERROR_ARGUMENT, "the input is %zux%zu; each side must be 1 to %zu", width, height, longest);
    *output_width = width * scale, *output_height = height * scale;
    return PNEN_OK;
}

typedef struct {
    pnen_settings settings;
    float peak;
    bool on_device;
    void *stream;
} Call;

static pnen_status run_tiles(pnen_engine *engine, const Frame *frame, const pnen_settings *settings) {
    const ModelSpec *spec = spec_of(engine);
    Grid grid =
        plan_tiles(frame->input->height, frame->input->width, spec, engine->max_pixels, engine->backend.max_side);
    if (same(engine->variant->backend, "cuda")) grid = (Grid){evened(grid.rows, spec), evened(grid.cols, spec)};
    size_t total = grid.rows.count * grid.cols.count;
    for (size_t done = 0;; done++) {
        if (settings->progress && settings->progress(settings->user, done, total))
            return fail(PNEN_CANCELLED, "cancelled after %zu of %zu tiles", done, total);
        if (done == total) return PNEN_OK;
        Span row = span_at(grid.rows, done / grid.cols.count, spec),
             col = span_at(grid.cols, done % grid.cols.count, spec);
        TRY(run_tile(&engine->backend, spec, &engine->workspace, frame, row, col));
    }
}

/* Try smaller tiles if that can help, and else the next variant. */
static pnen_status recover(pnen_engine *engine, const Frame *frame, float peak, pnen_status failure) {
    uint64_t pixels = padded_pixels(frame->input->height, frame->input->width, spec_of(engine));
    uint64_t tile = pixels < engine->max_pixels ? pixels : engine->max_pixels;
    if (failure == PNEN_ERROR_MEMORY) close_backend(&engine->backend); /* it keeps all the memory that it has taken */
    if (failure == PNEN_ERROR_MEMORY && can_be_tiled(spec_of(engine)) && tile > smallest_tile(spec_of(engine))) {
        engine->max_pixels = tile / 2;
        free_workspace(&engine->workspace);
        return PNEN_OK;
    }
    if (failure == PNEN_ERROR_MEMORY && !engine->workspace.floats) return failure; /* ours, whatever the variant */
    if (peak > 16)                                                                 /* not the back end's fault */
        return fail(PNEN_ERROR_ARGUMENT, "%s; expected float pixels near [0, 1], got values up to %g",
                    pnen_last_error(), (double)peak);
    TRY(report(&engine->selection,
               fail(failure, VARIANT_FORMAT ": %s", VARIANT_WORDS(engine->variant), pnen_last_error())));
    return switch_variant(engine);
}

static pnen_status run_until_done(pnen_engine *engine, const Frame *frame, const Call *call) {
    for (;;) {
        if (!engine->backend.session) TRY(reopen(engine));
        pnen_status status = run_tiles(engine, frame, &call->settings);
        if (status == PNEN_OK || status == PNEN_CANCELLED) return status;
        TRY(recover(engine, frame, call->peak, status));
    }
}

/* As one frame where it fits, and else in tiles. */
static pnen_status run_picture(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                               const Call *call) {
    if (engine->abandoned) TRY(reopen(engine));
    FrameCall whole = {&engine->selection, engine->variant, engine->memory, input, output, &call->settings};
    bool done = call->on_device;
    TRY(call->on_device ? run_frame_on_device(&engine->frames, &whole, call->stream)
                        : try_frame(&engine->frames, &whole, &done));
    if ((engine->ran_frame = done)) return PNEN_OK;

    Frame frame = {.input = input, .output = output, .opaque = is_opaque(input), .strength = call->settings.strength};
    pnen_status status = frame.opaque ? PNEN_OK : backdrop_of(input, &frame.backdrop);
    if (status == PNEN_OK) status = run_until_done(engine, &frame, call);
    free(frame.backdrop.cells);
    return status;
}

/* Two images in the host's memory do not overlap. */
static pnen_status run_image(pnen_engine *engine, const pnen_image *input, const pnen_image *output, const Call *call) {
    pnen_status status;
    take_turn(engine);
    if (engine->processing) {
        status = fail(PNEN_ERROR_ARGUMENT, "a progress function cannot process with the engine that called it");
    } else {
        engine->processing = true;
        status = run_picture(engine, input, output, call);
        engine->processing = false;
    }
    os_recursive_unlock(&engine->lock);
    return status;
}

static pnen_status run_wrapped(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                               const Call *call) {
    pnen_image surrounded, result = {0};
    size_t width = 0, height = 0;
    TRY(surround(input, spec_of(engine), &surrounded));
    pnen_status status = pnen_output_size(engine, surrounded.width, surrounded.height, &width, &height);
    if (status == PNEN_OK) status = new_image(output, width, height, &result);
    if (status == PNEN_OK) status = run_image(engine, &surrounded, &result, call);
    if (status == PNEN_OK) cut_out(&result, spec_of(engine), output);
    free(surrounded.data);
    free(result.data);
    return status;
}

static pnen_status check_pair(const pnen_engine *engine, const pnen_image *input, const pnen_image *output) {
    size_t width = 0, height = 0;
    TRY(check_image(input, "input"));
    TRY(check_image(output, "output"));
    TRY(pnen_output_size(engine, input->width, input->height, &width, &height));
    if (output->width != width || output->height != height)
        return fail(PNEN_ERROR_ARGUMENT, "the output is %zux%zu, and must be %zux%zu", output->width, output->height,
                    width, height);
    if (output->layout != input->layout || output->sample != input->sample)
        return fail(PNEN_ERROR_ARGUMENT, "the output must have the layout and sample type of the input");
    return PNEN_OK;
}

static pnen_status check_call(const pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                              const pnen_settings *settings, Call *call) {
    TRY(check_pair(engine, input, output));
    TRY(read_settings(settings, &call->settings));
    return check_strength(spec_of(engine), call->settings.strength, engine->selection.export.name.text);
}

pnen_status pnen_process_on_device(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                                   const pnen_settings *settings, void *stream) {
    Call call = {.on_device = true, .stream = stream};
    TRY(check_call(engine, input, output, settings, &call));
    return run_image(engine, input, output, &call);
}

pnen_status pnen_process_with(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                              const pnen_settings *settings) {
    Call call = {.on_device = false};
    TRY(check_call(engine, input, output, settings, &call));
    if (!isfinite(call.peak = peak_of(input)))
        return fail(PNEN_ERROR_ARGUMENT, "expected finite pixel values, got NaN or infinity");
    if (call.settings.wrap) return run_wrapped(engine, input, output, &call);
    if (!images_overlap(input, output)) return run_image(engine, input, output, &call);

    pnen_image copy; /* a tile reads context from where its neighbours write */
    TRY(copy_image(input, &copy));
    pnen_status status = run_image(engine, &copy, output, &call);
    free(copy.data);
    return status;
}

pnen_status pnen_process(pnen_engine *engine, const pnen_image *input, const pnen_image *output, pnen_progress progress,
                         void *user) {
    pnen_settings settings = PNEN_SETTINGS_INIT;
    settings.progress = progress, settings.user = user;
    return pnen_process_with(engine, input, output, &settings);
}
