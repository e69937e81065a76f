#include "model.h"

#include "backends/onnxruntime.h"
#include "backends/opening.h"
#include "strength.h"

enum { DEFAULT_MEMORY_MIB = 1024, SMALL_SHARE = 8 /* of the budget, which a small call may take on top of it */ };
enum { ALWAYS_SMALL = 256 * 256 };
static const double SLOW_SCORES = 3e10; /* global attention with more takes about half a minute or more on a CPU */

void show_running(Model *model, const char *precision, const char *file) {
    const Selection *selection = &model->selection;
    os_lock(&model->shown_lock);
    model->shown.backend = model->variant->backend;
    if (file) model->shown.precision = precision, model->shown.file = file;
    model->shown.fallback = selection->problems ? selection->problems->text : NULL;
    model->shown.skipped = selection->passed_over ? selection->passed_over->text : NULL;
    os_unlock(&model->shown_lock);
}

/* Move to the next variant. If there is none, the present one stays. */
static pnen_status switch_variant(Model *model) {
    Selection *selection = &model->selection;
    const Variant *before = model->variant;
    Backend *next;
    TRY(open_next(selection, &model->variant, &next));
    release_backend(model->backend);
    model->backend = next;
    show_running(model, model->variant->precision, next->file);
    if (model->variant == before) return PNEN_OK;
    model->max_pixels = 0;
    if (selection->problems)
        say(selection, PNEN_WARNING, "running " VARIANT_FORMAT " as a fallback: %s", VARIANT_WORDS(model->variant),
            selection->problems->text);
    else
        say(selection, PNEN_NOTE, "running " VARIANT_FORMAT, VARIANT_WORDS(model->variant));
    return PNEN_OK;
}

pnen_status open_model(Model *model, const char *source, const pnen_options *options) {
    os_recursive_init(&model->lock), os_lock_init(&model->shown_lock);
    model->memory_is_given = options->memory_mib;
    model->memory = (uint64_t)smaller(options->memory_mib ? options->memory_mib : DEFAULT_MEMORY_MIB, UINT32_MAX) << 20;
    TRY(start_selection(&model->selection, source, options));
    TRY(switch_variant(model));
    const uint64_t least = smallest_tile(spec_of(model)) * model->variant->bytes_per_pixel;
    if (model->memory_is_given && least > model->memory)
        say(&model->selection, PNEN_WARNING, "the smallest tile needs %llu MiB, which is more than the budget of %zu",
            (unsigned long long)(least >> 20) + 1, options->memory_mib);
    return PNEN_OK;
}

void close_model(Model *model) {
    release_backend(model->backend);
    release_backend(model->frames);
    free_selection(&model->selection);
    os_recursive_destroy(&model->lock), os_lock_destroy(&model->shown_lock);
}

void inherit_model(Model *model) {
    os_recursive_init(&model->lock), os_lock_init(&model->shown_lock);
    model->backend = model->frames = NULL, model->frames_variant = NULL;
}

pnen_status reopen(Model *model) {
    if (model->backend) return PNEN_OK;
    TRY(check_fork(model->variant->backend));
    model->selection.next = (size_t)(model->variant - model->selection.export.manifest.variants);
    return switch_variant(model);
}

bool is_small_for(Model *model, size_t height, size_t width, size_t count) {
    os_recursive_lock(&model->lock);
    const uint64_t room = model->memory / SMALL_SHARE / model->variant->bytes_per_pixel;
    os_recursive_unlock(&model->lock);
    return padded_pixels(height, width, spec_of(model)) <= (room > ALWAYS_SMALL ? room : ALWAYS_SMALL) / count;
}

/* Tiles that are not seamless would differ from the whole picture, so that gets up to half of the free memory. */
static uint64_t tile_pixels(const Model *model, uint64_t whole) {
    uint64_t pixels = model->memory / model->variant->bytes_per_pixel;
    if (whole > pixels && !model->memory_is_given && same(spec_of(model)->tiling, "faded") &&
        whole <= os_available_memory() / 2 / model->variant->bytes_per_pixel)
        pixels = whole;
    return model->max_pixels && model->max_pixels < pixels ? model->max_pixels : pixels;
}

static void tell_of_fading(Model *model, const Picture *input, uint64_t max_pixels) {
    const ModelSpec *spec = spec_of(model);
    const uint64_t whole = padded_pixels(input->height, input->width, spec);
    const size_t longest = side_limit(model->backend);
    if (!same(spec->tiling, "faded") || model->told_of_fading) return;
    const Grid grid = plan_tiles(input->height, input->width, spec, max_pixels, model->backend->max_side);
    if (!(model->told_of_fading = grid.rows.count * grid.cols.count > 1)) return;
    const Path cause = longest && larger(input->height, input->width) > longest
                           ? path_of("it takes %zu pixels a side", longest)
                           : path_of("it would need --memory %llu",
                                     (unsigned long long)divide_up(whole * model->variant->bytes_per_pixel, 1 << 20));
    say(&model->selection, PNEN_WARNING, "%s runs in tiles, which may differ from its result on the whole picture: %s",
        model->selection.export.name.text, cause.text);
}

/* Try smaller tiles if that can help, and else the next variant. `tile` is the pixels of the batch that failed. */
static pnen_status recover(Model *model, uint64_t tile, size_t count, float peak, pnen_status failure) {
    const ModelSpec *spec = spec_of(model);
    if (failure == PNEN_ERROR_MEMORY) {
        release_backend(model->backend); /* one on a GPU keeps all the memory that it has taken */
        model->backend = NULL;
    }
    if (failure == PNEN_ERROR_MEMORY && (count > 1 || (can_be_tiled(spec) && tile > smallest_tile(spec)))) {
        model->max_pixels = tile / 2;
        say(&model->selection, PNEN_WARNING, VARIANT_FORMAT " ran out of memory; trying tiles of %.2f megapixels",
            VARIANT_WORDS(model->variant), (double)model->max_pixels / 1e6);
        return PNEN_OK;
    }
    if (peak > 16) /* not the back end's fault */
        return fail(PNEN_ERROR_ARGUMENT, "%s; expected float pixels near [0, 1], got values up to %g",
                    pnen_last_error(), (double)peak);
    TRY(report(&model->selection,
               fail(failure, VARIANT_FORMAT ": %s", VARIANT_WORDS(model->variant), pnen_last_error())));
    return switch_variant(model);
}

/* With the lock held before and after, but not while the network runs. */
static pnen_status attempt(Model *model, const Order *order, Pair pairs[], size_t count, bool *done) {
    TRY(reopen(model));
    const uint64_t whole = padded_pixels(pairs->input.height, pairs->input.width, spec_of(model));
    const uint64_t max_pixels = tile_pixels(model, whole);
    tell_of_fading(model, &pairs->input, max_pixels);
    Treatment how = order->treatment;
    how.backend = share_backend(model->backend);
    show_running(model, model->variant->precision, how.backend->file);

    os_recursive_unlock(&model->lock);
    pnen_status status = run_grid(&how, pairs, count, max_pixels);
    os_recursive_lock(&model->lock);

    const bool current = how.backend == model->backend; /* else another call has seen to it */
    release_backend(how.backend);
    if ((*done = status == PNEN_OK) || status == PNEN_CANCELLED) return status;
    const size_t together = (size_t)larger(1, smaller(count, max_pixels / whole));
    return current ? recover(model, smaller(together * whole, max_pixels), together, order->peak, status) : PNEN_OK;
}

pnen_status run_in_tiles(Model *model, const Order *order, Pair pairs[], size_t count) {
    const double pixels = (double)pairs->input.width * (double)pairs->input.height;
    const double scores = spec_of(model)->global_scores * pixels * pixels;
    if (scores > SLOW_SCORES)
        say(&model->selection, PNEN_WARNING,
            "global attention on %.1f megapixels computes %.0f billion scores at a few billion a second on a CPU; an "
            "export with --attention window is linear in pixels",
            pixels / 1e6, scores / 1e9);
    pnen_status status = PNEN_OK;
    os_recursive_lock(&model->lock);
    for (bool done = false; !done && !status;) status = attempt(model, order, pairs, count, &done);
    os_recursive_unlock(&model->lock);
    return status;
}

pnen_info describe_model(Model *model) {
    const ModelSpec *spec = spec_of(model);
    os_lock(&model->shown_lock);
    pnen_info info = model->shown;
    os_unlock(&model->shown_lock);
    info.name = model->selection.export.name.text, info.task = spec->task, info.attention = spec->attention;
    info.channels = (int)spec->channels, info.scale = (int)spec->scale, info.memory_frames = spec->memory_frames;
    info.min_strength = least_strength(spec), info.max_strength = most_strength(spec);
    info.onnxruntime = ort.version, info.models = 1;
    return info;
}
