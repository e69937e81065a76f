/* The functions of pnen.h: an engine's life, and the checks of each call. */
#include "engine.h"

#include <stdlib.h>

#include "arguments.h"
#include "base/forks.h"
#include "base/pool.h"
#include "chain.h"
#include "strength.h"

enum { MOST_MODELS = 32 };

struct pnen_engine {
    Chain chain;
    Path name;
    unsigned fork_depth; /* of the process that its locks and back ends belong to */
};

struct pnen_clip {
    pnen_engine *engine;
    Memory memories[MOST_MODELS];
};

static void inherit(void *untyped) {
    Chain *chain = untyped;
    chain->lanes = LANES_INIT;
    for (size_t i = 0; i < chain->count; i++) inherit_model(chain->models + i);
}

static Chain *chain_of(pnen_engine *engine) {
    adopt_once(&engine->fork_depth, inherit, &engine->chain);
    return &engine->chain;
}

static pnen_status open_models(pnen_engine *engine, const char *const sources[], size_t count,
                               const pnen_options *options) {
    Chain *chain = &engine->chain;
    *chain = (Chain){calloc(count, sizeof(Model)), 0, 1, LANES_INIT};
    if (!chain->models) return out_of_memory();
    for (size_t i = 0; i < count; i++) {
        Model *model = chain->models + chain->count++;
        TRY(open_model(model, sources[i], options));
        engine->name = path_of("%s%s%s", engine->name.text, i ? "," : "", model->selection.export.name.text);
        if ((chain->scale *= spec_of(model)->scale) > LARGEST_SCALE * LARGEST_SCALE)
            return fail(PNEN_ERROR_ARGUMENT, "%s enlarges more than %d times", engine->name.text,
                        LARGEST_SCALE * LARGEST_SCALE);
    }
    return PNEN_OK;
}

pnen_status open_engine(const char *const sources[], size_t count, const pnen_options *given, pnen_engine **opened) {
    pnen_options options;
    TRY(read_options(given, &options));
    if (count > MOST_MODELS) return fail(PNEN_ERROR_ARGUMENT, "a chain has at most %d models", MOST_MODELS);
    pnen_engine *engine = calloc(1, sizeof *engine);
    if (!engine) return out_of_memory();
    engine->fork_depth = fork_depth();
    const pnen_status status = open_models(engine, sources, count, &options);
    if (status) pnen_close(engine);
    *opened = status ? NULL : engine;
    return status;
}

pnen_status pnen_open(const char *model, const pnen_options *options, pnen_engine **opened) {
    if (!opened) return null_argument("the place for the engine");
    *opened = NULL;
    if (!model) return null_argument("the model");
    Path names = path_of("%s", model);
    const char *sources[MOST_MODELS + 1] = {model};
    size_t count = 1;
    if (*names.text && is_chain(model)) sources[0] = names.text;
    for (char *comma = names.text; sources[0] != model && count <= MOST_MODELS && (comma = strchr(comma, ','));
         sources[count++] = ++comma)
        *comma = '\0';
    return open_engine(sources, count, options, opened);
}

void pnen_close(pnen_engine *engine) {
    if (!engine) return;
    Chain *chain = chain_of(engine);
    await_cancelled_runs();
    for (size_t i = 0; i < chain->count; i++) close_model(chain->models + i);
    free(chain->models);
    free(engine);
    pool_trim();
}

pnen_status pnen_get_model_info(pnen_engine *engine, size_t index, pnen_info *info) {
    if (!engine || !info) return null_argument(engine ? "the info" : "the engine");
    if (index < engine->chain.count) return write_info(describe_model(chain_of(engine)->models + index), info);
    return fail(PNEN_ERROR_ARGUMENT, "%s has %zu models, so none has the index %zu", engine->name.text,
                engine->chain.count, index);
}

pnen_status pnen_get_info(pnen_engine *engine, pnen_info *info) {
    if (!engine || !info) return null_argument(engine ? "the info" : "the engine");
    Chain *chain = chain_of(engine);
    pnen_info all = describe_model(chain->models);
    all.name = engine->name.text, all.scale = (int)chain->scale, all.models = chain->count;
    all.min_strength = 0, all.max_strength = 1e300, all.memory_frames = 0;
    for (Model *model = chain->models; model < chain->models + chain->count; model++) {
        const pnen_info own = describe_model(model);
        if (!all.fallback) all.fallback = own.fallback;
        all.memory_frames += own.memory_frames;
        if (takes_strength(chain, model) && own.min_strength > all.min_strength) all.min_strength = own.min_strength;
        if (takes_strength(chain, model) && own.max_strength < all.max_strength) all.max_strength = own.max_strength;
    }
    return write_info(all, info);
}

pnen_status pnen_output_size(const pnen_engine *engine, size_t width, size_t height, size_t *output_width,
                             size_t *output_height) {
    if (!engine || !output_width || !output_height)
        return null_argument(engine ? "the place for the size" : "the engine");
    size_t scale = engine->chain.scale, longest = LARGEST_SIDE / scale;
    if (!width || !height || larger(width, height) > longest)
        return fail(PNEN_ERROR_ARGUMENT, "the input is %zux%zu; each side must be 1 to %zu", width, height, longest);
    *output_width = width * scale, *output_height = height * scale;
    return PNEN_OK;
}

static bool have_same_channels(const Picture *a, const Picture *b) {
    return a->colours == b->colours && a->alpha == b->alpha;
}

static pnen_status read_pair(const pnen_engine *engine, const pnen_picture *inputs, const pnen_picture *outputs,
                             size_t index, Pair pairs[]) {
    const Picture *input = &pairs[index].input, *output = &pairs[index].output, *first = &pairs->input;
    size_t width = 0, height = 0;
    TRY(read_nth_picture(inputs, index, "input", &pairs[index].input));
    TRY(read_nth_picture(outputs, index, "output", &pairs[index].output));
    TRY(pnen_output_size(engine, input->width, input->height, &width, &height));
    if (input->width != first->width || input->height != first->height || !have_same_channels(input, first))
        return fail(PNEN_ERROR_ARGUMENT, "input %zu differs from the first in its size or its channels", index);
    if (output->width != width || output->height != height)
        return fail(PNEN_ERROR_ARGUMENT, "the output is %zux%zu, and must be %zux%zu", output->width, output->height,
                    width, height);
    return have_same_channels(input, output)
               ? PNEN_OK
               : fail(PNEN_ERROR_ARGUMENT, "the output must have the channels of the input");
}

static pnen_status process(pnen_engine *engine, const pnen_picture *inputs, const pnen_picture *outputs, size_t count,
                           const pnen_settings *given, Order order) {
    pnen_settings settings;
    if (!engine) return null_argument("the engine");
    TRY(read_settings(given, &settings));
    if (!count) return PNEN_OK;
    Pair *pairs = calloc(count, sizeof *pairs);
    pnen_status status = pairs ? PNEN_OK : out_of_memory();
    for (size_t i = 0; i < count && !status; i++) {
        float peak = 0;
        status = read_pair(engine, inputs, outputs, i, pairs);
        if (!status && !order.on_device) status = check_samples(&pairs[i].input, &peak);
        if (peak > order.peak) order.peak = peak;
    }
    Watch watch = {settings.progress, settings.user, .parts = 1, .total = 1, .last_told = os_seconds()};
    order.treatment = (Treatment){.luma = settings.luma, .watch = &watch};
    if (!status) status = run_chain_on(chain_of(engine), &settings, order, pairs, count);
    free(pairs);
    return status;
}

pnen_status pnen_process_pictures(pnen_engine *engine, const pnen_picture *inputs, const pnen_picture *outputs,
                                  size_t count, const pnen_settings *settings) {
    return process(engine, inputs, outputs, count, settings, (Order){.on_device = false});
}

static pnen_status process_image(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                                 const pnen_settings *settings, Order order) {
    pnen_picture pictures[2];
    TRY(picture_of(input, "input", pictures));
    TRY(picture_of(output, "output", pictures + 1));
    if (output->layout != input->layout || output->sample != input->sample)
        return fail(PNEN_ERROR_ARGUMENT, "the output must have the layout and sample type of the input");
    return process(engine, pictures, pictures + 1, 1, settings, order);
}

pnen_status pnen_process_on_device(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                                   const pnen_settings *settings, void *stream) {
    return process_image(engine, input, output, settings, (Order){.on_device = true, .stream = stream});
}

pnen_status pnen_process_with(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                              const pnen_settings *settings) {
    return process_image(engine, input, output, settings, (Order){.on_device = false});
}

pnen_status pnen_process(pnen_engine *engine, const pnen_image *input, const pnen_image *output, pnen_progress progress,
                         void *user) {
    pnen_settings settings = PNEN_SETTINGS_INIT;
    settings.progress = progress, settings.user = user;
    return pnen_process_with(engine, input, output, &settings);
}

pnen_status pnen_open_clip(pnen_engine *engine, pnen_clip **clip) {
    if (!engine || !clip) return null_argument(engine ? "the place for the clip" : "the engine");
    if (!(*clip = calloc(1, sizeof **clip))) return out_of_memory();
    (*clip)->engine = engine;
    return PNEN_OK;
}

pnen_status pnen_process_frame(pnen_clip *clip, const pnen_picture *input, const pnen_picture *output,
                               const pnen_settings *settings) {
    if (!clip) return null_argument("the clip");
    const pnen_status status = process(clip->engine, input, output, 1, settings, (Order){.memory = clip->memories});
    if (status) pnen_restart_clip(clip);
    return status;
}

pnen_status pnen_process_frame_on_device(pnen_clip *clip, const pnen_image *input, const pnen_image *output,
                                         const pnen_settings *settings, void *stream) {
    if (!clip) return null_argument("the clip");
    const Order order = {.memory = clip->memories, .on_device = true, .stream = stream};
    const pnen_status status = process_image(clip->engine, input, output, settings, order);
    if (status) pnen_restart_clip(clip);
    return status;
}

void pnen_restart_clip(pnen_clip *clip) {
    for (size_t i = 0; clip && i < MOST_MODELS; i++) restart_memory(clip->memories + i);
}

void pnen_close_clip(pnen_clip *clip) {
    for (size_t i = 0; clip && i < MOST_MODELS; i++) free_memory(clip->memories + i);
    free(clip);
}
