#include "frames.h"

#include "backends/opening.h"
#include "strength.h"

static const Manifest *manifest_of(const Model *model) {
    return &model->selection.export.manifest;
}

static bool is_plan(const Variant *variant) {
    return same(variant->backend, "tensorrt");
}

/* The one that goes with the model's variant, and with the precision that the user chose. */
static Variant *variant_for(const Model *model) {
    const Selection *selection = &model->selection;
    const Frames *frames = &manifest_of(model)->frames;
    for (size_t i = 0; i < frames->variant_count; i++) {
        Variant *variant = &frames->variants[i];
        const bool allowed = (!selection->precision || same(selection->precision, variant->precision)) &&
                             (variant->automatic || selection->export.wants_frames);
        if (same(variant->backend, model->variant->backend) && allowed && variant->trusted) return variant;
    }
    return NULL;
}

static bool fits(const Pair *pair, const Manifest *manifest) {
    const Picture *input = &pair->input;
    return input->depth.size == 1 && pair->output.depth.size == 1 && input->colours == manifest->model.channels &&
           input->width == manifest->frames.width && input->height == manifest->frames.height;
}

/* The graph knows only the strength. */
static bool is_plain(const Model *model, const Order *order) {
    const Treatment *how = &order->treatment;
    return frames_serve(spec_of(model), how->strength) && !how->luma &&
           !memchr(how->values.changed, true, MOST_SETTINGS);
}

bool takes_frames(Model *model, const Order *order, const Pair *pair, bool plan) {
    if (!fits(pair, manifest_of(model)) || !is_plain(model, order)) return false;
    os_recursive_lock(&model->lock);
    const Variant *variant = variant_for(model);
    os_recursive_unlock(&model->lock);
    return variant && (!plan || is_plan(variant));
}

static void close_frames(Model *model) {
    release_backend(model->frames);
    model->frames = NULL, model->frames_variant = NULL;
}

/* A plan's memory was settled when it was built, so the budget is for the others. */
static pnen_status open_frames(Model *model, Variant *variant) {
    const Selection *selection = &model->selection;
    const Manifest *manifest = manifest_of(model);
    const uint64_t pixels = (uint64_t)manifest->frames.width * manifest->frames.height;
    if (model->frames_variant == variant) return PNEN_OK;
    close_frames(model);
    if (!is_plan(variant) && pixels > model->memory / variant->bytes_per_pixel)
        return fail(PNEN_ERROR_UNAVAILABLE, "a frame needs --memory %.0f",
                    (double)pixels * (double)variant->bytes_per_pixel / (1 << 20) + 1);
    TRY(open_as_selected(selection, variant, &model->frames));
    const uint64_t side = model->frames->max_side;
    if (!is_plan(variant) && side && pixels > side * side)
        return fail(PNEN_ERROR_UNAVAILABLE, "a frame is too large for the device's buffers");
    model->frames_variant = variant;
    say(selection, PNEN_NOTE, "running " VARIANT_FORMAT " on frames", VARIANT_WORDS(variant));
    return PNEN_OK;
}

static pnen_status give_up(Model *model, Variant *variant, pnen_status failure) {
    const Path reason = path_of("%s", pnen_last_error());
    const bool expected = failure == PNEN_ERROR_UNAVAILABLE;
    close_frames(model);
    if (!expected)
        TRY(report(&model->selection, fail(failure, VARIANT_FORMAT ": %s", VARIANT_WORDS(variant), reason.text)));
    variant->trusted = false;
    show_running(model, NULL, NULL);
    say(&model->selection, expected && !model->selection.export.wants_frames ? PNEN_NOTE : PNEN_WARNING,
        "frames run without " VARIANT_FORMAT ": %s", VARIANT_WORDS(variant), reason.text);
    return PNEN_OK;
}

/* With the lock held before and after, but not while the network runs. */
static pnen_status run_on(Model *model, Variant *variant, const Order *order, const Pair *pair) {
    TRY(open_frames(model, variant));
    Backend *backend = share_backend(model->frames);
    Frame frame = {&pair->input,     &pair->output, (float)order->treatment.strength,
                   order->on_device, order->stream, NULL};
    if (order->memory) frame.state = &order->memory->state, order->memory->frames = 0;
    os_recursive_unlock(&model->lock);
    pnen_status status = tell(order->treatment.watch, 0, 1);
    if (!status) status = run_frame(backend, frame);
    os_recursive_lock(&model->lock);
    if (!status) show_running(model, variant->precision, backend->file);
    release_backend(backend);
    return status;
}

pnen_status try_frame(Model *model, const Order *order, const Pair *pair, bool *done) {
    if (!takes_frames(model, order, pair, false) || (pair->input.alpha && !is_opaque(&pair->input))) return PNEN_OK;
    os_recursive_lock(&model->lock);
    pnen_status status = reopen(model);
    Variant *variant = status ? NULL : variant_for(model);
    if (variant) *done = !(status = run_on(model, variant, order, pair));
    if (variant && status && status != PNEN_CANCELLED) /* unless another call has given it up meanwhile */
        status = variant->trusted ? give_up(model, variant, status) : PNEN_OK;
    os_recursive_unlock(&model->lock);
    return *done ? tell(order->treatment.watch, 1, 1) : status;
}

static pnen_status run_on_device(Model *model, const Order *order, const Pair *pair) {
    const Manifest *manifest = manifest_of(model);
    const char *name = model->selection.export.name.text;
    if (!is_plain(model, order))
        return fail(PNEN_ERROR_ARGUMENT, "an image on the GPU takes %s with %s: copy it to the host",
                    takes_two_passes(spec_of(model), order->treatment.strength) ? "no strength above 1"
                    : frames_serve(spec_of(model), order->treatment.strength)   ? "neither luma nor changed settings"
                                                                                : "no such strength",
                    name);
    TRY(reopen(model));
    Variant *variant = variant_for(model);
    if (!variant || !is_plan(variant))
        return fail(PNEN_ERROR_UNAVAILABLE,
                    "an image on the GPU needs a plan for frames, and %s runs on " VARIANT_FORMAT
                    ": export it with --frames WxH, or copy the image to the host",
                    name, VARIANT_WORDS(model->variant));
    if (!fits(pair, manifest) || !is_packed(&pair->input) || !is_packed(&pair->output))
        return fail(PNEN_ERROR_ARGUMENT,
                    "an image on the GPU must have the shape of the plan for frames: %zux%zu, 8-bit %s, with no gaps",
                    manifest->frames.width, manifest->frames.height, manifest->model.channels == 1 ? "grey" : "RGB");
    return run_on(model, variant, order, pair);
}

pnen_status run_frame_on_device(Model *model, const Order *order, const Pair *pair) {
    os_recursive_lock(&model->lock);
    const pnen_status status = run_on_device(model, order, pair);
    os_recursive_unlock(&model->lock);
    return status;
}
