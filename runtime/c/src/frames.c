#include "frames.h"

#include <stdlib.h>

#include "colours.h"
#include "pixels.h"
#include "strength.h"

static const Manifest *manifest_of(const FrameCall *call) {
    return &call->selection->export.manifest;
}

static bool is_plan(const Variant *variant) {
    return same(variant->backend, "tensorrt");
}

/* The one that goes with the engine's variant, and with the precision that the user chose. */
static Variant *variant_for(const FrameCall *call) {
    const Selection *selection = call->selection;
    const Frames *frames = &manifest_of(call)->frames;
    for (size_t i = 0; i < frames->variant_count; i++) {
        Variant *variant = &frames->variants[i];
        const bool allowed = (!selection->precision || same(selection->precision, variant->precision)) &&
                             (variant->automatic || selection->export.wants_frames);
        if (same(variant->backend, call->running->backend) && allowed && variant->trusted) return variant;
    }
    return NULL;
}

static bool fits(const pnen_image *image, const Manifest *manifest) {
    return image->sample == PNEN_U8 && colours_of(image) == manifest->model.channels &&
           image->width == manifest->frames.width && image->height == manifest->frames.height;
}

static bool is_reversed(const pnen_image *image) {
    return image->layout == PNEN_BGR || image->layout == PNEN_BGRA;
}

static size_t colour_bytes(const pnen_image *image, size_t rows) {
    return rows * image->width * colours_of(image);
}

/* Whether the graph can read or write it where it lies. */
static bool is_packed(const pnen_image *image) {
    return !has_alpha(image) && !is_reversed(image) && image->stride == (ptrdiff_t)colour_bytes(image, 1);
}

void close_frames(FramePath *path) {
    close_backend(&path->backend);
    close_device_frames(&path->device);
    free(path->input);
    free(path->output);
    *path = (FramePath){0};
}

/* A plan's memory was settled when it was built, so the budget is for the others. */
static pnen_status open_frames(FramePath *path, const FrameCall *call, const Variant *variant) {
    const Selection *selection = call->selection;
    const pnen_image *input = call->input, *output = call->output;
    const uint64_t pixels = (uint64_t)input->width * input->height;
    if (path->variant == variant) return PNEN_OK;
    close_frames(path);
    if (!is_plan(variant) && pixels > call->memory / variant->bytes_per_pixel)
        return fail(PNEN_ERROR_UNAVAILABLE, "a frame needs more memory than the budget");
    Job job = {variant, manifest_of(call), selection->export.folder.text, selection->threads, selection->strict};
    TRY(open_backend(&job, &path->backend));
    if (path->backend.max_side && pixels > (uint64_t)path->backend.max_side * path->backend.max_side)
        return fail(PNEN_ERROR_UNAVAILABLE, "a frame is too large for the device's buffers");
    if (is_plan(variant))
        TRY(open_device_frames(&path->device, colour_bytes(input, input->height),
                               colour_bytes(output, output->height)));
    path->variant = variant;
    return PNEN_OK;
}

static pnen_status give_up(FramePath *path, const FrameCall *call, Variant *variant, pnen_status failure) {
    close_frames(path);
    if (failure != PNEN_ERROR_UNAVAILABLE)
        TRY(report(call->selection, fail(failure, VARIANT_FORMAT ": %s", VARIANT_WORDS(variant), pnen_last_error())));
    variant->trusted = false;
    return PNEN_OK;
}

/* Where the network is to have the colours of `image`. Null if there is no memory for that. */
static uint8_t *place_for(const pnen_image *image, uint8_t *pinned, uint8_t **kept) {
    if (pinned) return pinned;
    if (is_packed(image)) return image->data;
    return *kept ? *kept : (*kept = malloc(colour_bytes(image, image->height)));
}

static pnen_status run_frame(FramePath *path, const FrameCall *call, bool *done) {
    const pnen_image *input = call->input, *output = call->output;
    float strength = (float)call->settings->strength;
    uint8_t *source = place_for(input, path->device.input, &path->input);
    uint8_t *target = place_for(output, path->device.output, &path->output);
    if (!source || !target) return out_of_memory();
    for (size_t y = 0; source != input->data && y < input->height; y++)
        if (!take_colours(pixel_at(input, y, 0), channels_of(input), is_reversed(input), input->width,
                          source + colour_bytes(input, y)))
            return PNEN_OK;
    FrameTensors ends = {source, target, &strength};
    TRY(is_plan(path->variant) ? run_device_frame(&path->device, &path->backend, manifest_of(call), ends, NULL)
                               : run_frame_tensors(&path->backend, manifest_of(call), ort.cpu_memory, ends));
    for (size_t y = 0; target != output->data && y < output->height; y++)
        give_colours(pixel_at(output, y, 0), channels_of(output), is_reversed(output), output->width,
                     target + colour_bytes(output, y));
    *done = true;
    return PNEN_OK;
}

static pnen_status tell(const pnen_settings *settings, size_t done) {
    if (!settings->progress || !settings->progress(settings->user, done, 1)) return PNEN_OK;
    return fail(PNEN_CANCELLED, "cancelled after %zu of 1 tiles", done);
}

pnen_status try_frame(FramePath *path, const FrameCall *call, bool *done) {
    Variant *variant = variant_for(call);
    if (!variant || !fits(call->input, manifest_of(call))) return PNEN_OK;
    if (takes_two_passes(&manifest_of(call)->model, call->settings->strength)) return PNEN_OK;
    pnen_status status = open_frames(path, call, variant);
    if (!status) TRY(tell(call->settings, 0));
    if (!status) status = run_frame(path, call, done);
    if (status) return give_up(path, call, variant, status);
    return *done ? tell(call->settings, 1) : PNEN_OK;
}

pnen_status run_frame_on_device(FramePath *path, const FrameCall *call, void *stream) {
    const Manifest *manifest = manifest_of(call);
    const Variant *variant = variant_for(call);
    if (call->settings->wrap || call->settings->progress)
        return fail(PNEN_ERROR_ARGUMENT, "an image on the GPU takes neither wrap nor progress");
    if (takes_two_passes(&manifest->model, call->settings->strength))
        return fail(PNEN_ERROR_ARGUMENT, "an image on the GPU takes no strength above 1 with %s, which would run twice",
                    call->selection->export.name.text);
    if (!variant || !is_plan(variant))
        return fail(PNEN_ERROR_UNAVAILABLE,
                    "an image on the GPU needs a plan for frames, and %s runs on " VARIANT_FORMAT
                    ": export it with --frames WxH, or copy the image to the host",
                    call->selection->export.name.text, VARIANT_WORDS(call->running));
    if (!fits(call->input, manifest) || !is_packed(call->input) || !is_packed(call->output))
        return fail(
            PNEN_ERROR_ARGUMENT, "an image on the GPU must be %zux%zu, PNEN_U8 and %s, with no gap between rows",
            manifest->frames.width, manifest->frames.height, manifest->model.channels == 1 ? "PNEN_GREY" : "PNEN_RGB");
    float strength = (float)call->settings->strength;
    TRY(open_frames(path, call, variant));
    FrameTensors ends = {call->input->data, call->output->data, &strength};
    return run_device_frame(&path->device, &path->backend, manifest, ends, stream);
}
