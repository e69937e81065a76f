#include "chain.h"

#include <math.h>

#include "base/pool.h"
#include "frames.h"
#include "strength.h"
#include "wrapping.h"

/* Of a batch at a time. More would leave the CPU's caches, and are no fewer launches than a GPU needs. */
enum { SHARE_PIXELS = 1 << 21, MOST_AT_ONCE = 512 };

bool takes_strength(const Chain *chain, const Model *model) {
    bool any = false;
    for (size_t i = 0; i < chain->count; i++) any |= has_strength(spec_of(chain->models + i));
    return has_strength(spec_of(model)) || !any;
}

static size_t setting_named(const ModelSpec *spec, const char *name) {
    size_t index = 0;
    while (index < spec->setting_count && !same(spec->settings[index].name, name)) index++;
    return index;
}

static pnen_status check_value(const Chain *chain, const pnen_value *value) {
    Path names = {""};
    if (!value->name || !isfinite((float)value->value))
        return fail(PNEN_ERROR_ARGUMENT, "a setting needs a name and a finite value");
    for (const Model *model = chain->models; model < chain->models + chain->count; model++) {
        const ModelSpec *spec = spec_of(model);
        if (setting_named(spec, value->name) < spec->setting_count) return PNEN_OK;
        for (size_t i = 0; i < spec->setting_count; i++)
            names = path_of("%s%s%s", names.text, *names.text ? ", " : "", spec->settings[i].name);
    }
    return fail(PNEN_ERROR_ARGUMENT, "there is no setting '%s'; the model has %s", value->name,
                *names.text ? names.text : "none");
}

static Order order_for(const Chain *chain, const Model *model, const pnen_settings *settings, Order order) {
    const ModelSpec *spec = spec_of(model);
    Values *values = &order.treatment.values;
    if (order.memory) order.memory += model - chain->models;
    order.treatment.strength = takes_strength(chain, model) ? settings->strength : 1;
    for (const pnen_value *value = settings->values; value && value < settings->values + settings->value_count;
         value++) {
        const size_t i = setting_named(spec, value->name);
        if (i < spec->setting_count)
            values->changed[i] = (values->of[i] = (float)value->value) != (float)spec->settings[i].value;
    }
    return order;
}

static pnen_status run_plain(Model *model, const Order *order, Pair pairs[], size_t count) {
    bool done = false;
    pairs->last = pairs->next = NULL;
    if (count == 1) TRY(try_frame(model, order, pairs, &done));
    if (done) return PNEN_OK;
    if (order->memory && spec_of(model)->memory_frames)
        TRY(prepare_memory(order->memory, spec_of(model), order->treatment.luma, pairs));
    return run_in_tiles(model, order, pairs, count);
}

static pnen_status run_wrapped(Model *model, const Order *order, const Pair *pair) {
    const ModelSpec *spec = spec_of(model);
    Pair all = {.opaque = false};
    pnen_status status = surround(&pair->input, spec, &all.input);
    if (!status)
        status = new_picture(&all.input, all.input.width * spec->scale, all.input.height * spec->scale,
                             all.input.depth.white ? lossless_depth(&pair->output) : FLOATS, false, &all.output);
    if (!status) status = run_plain(model, order, &all, 1);
    if (!status) status = cut_out(&all.output, spec, &pair->output);
    pool_give(all.input.of->data);
    pool_give(all.output.of->data);
    return status;
}

/* Where the network leaves the colour alone, the chroma of YUV need not go to RGB and back. */
static pnen_status keep_chroma(const Picture *input, Picture *output) {
    if (!input->yuv || input->across != output->across || input->down != output->down ||
        memcmp(&input->decoder, &output->decoder, sizeof(Matrix)))
        return PNEN_OK;
    for (size_t c = 1; c < 3; c++) {
        const Picture from = channel_of(input, c), to = channel_of(output, c);
        if (from.of->data != to.of->data) TRY(copy_pixels(&from, &to));
    }
    output->keeps_chroma = true;
    return PNEN_OK;
}

static pnen_status copy_input(Pair *pair, void **held) {
    const Picture given = pair->input;
    TRY(new_picture(&given, given.width, given.height, lossless_depth(&given), false, &pair->input));
    *held = pair->input.of->data;
    return copy_pixels(&given, &pair->input);
}

/* The memory of a pair's pictures, where they are not the caller's. */
typedef struct {
    void *input, *output;
} Held;

static pnen_status run_models(Chain *chain, const pnen_settings *settings, Order order, Pair pairs[], size_t count,
                              Held held[]) {
    Picture *outputs = pool_take(count * sizeof *outputs, 0);
    pnen_status status = outputs ? PNEN_OK : out_of_memory();
    for (size_t i = 0; i < count && !status; i++) {
        const Picture input = pairs[i].input;
        outputs[i] = pairs[i].output;
        /* A tile reads context from where its neighbours write. */
        if (pictures_overlap(&input, outputs + i)) status = copy_input(pairs + i, &held[i].input);
        if (!status && settings->luma && chain->scale == 1) status = keep_chroma(&input, outputs + i);
    }
    for (Model *model = chain->models, *last = model + chain->count - 1; model <= last && !status; model++) {
        const Order own = order_for(chain, model, settings, order);
        const size_t width = pairs->input.width * spec_of(model)->scale,
                     height = pairs->input.height * spec_of(model)->scale;
        for (size_t i = 0; i < count && !status; i++) {
            pairs[i].output = outputs[i];
            if (model == last) continue;
            status = new_picture(&pairs[i].input, width, height, FLOATS, false, &pairs[i].output);
            held[i].output = pairs[i].output.of->data;
        }
        if (!status) status = settings->wrap ? run_wrapped(model, &own, pairs) : run_plain(model, &own, pairs, count);
        for (size_t i = 0; i < count; i++) {
            pool_give(held[i].input);
            pairs[i].input = pairs[i].output, held[i] = (Held){held[i].output, NULL};
        }
        order.treatment.watch->part++;
    }
    pool_give(outputs);
    return status;
}

static pnen_status run_shares(Chain *chain, const pnen_settings *settings, Order order, Pair pairs[], size_t count,
                              size_t at_once) {
    pnen_status status = PNEN_OK;
    order.treatment.watch->parts = divide_up(count, at_once) * chain->count;
    for (size_t first = 0; first < count && !status; first += at_once) {
        Held held[MOST_AT_ONCE];
        const size_t share = smaller(at_once, count - first);
        memset(held, 0, share * sizeof *held);
        status = run_models(chain, settings, order, pairs + first, share, held);
        for (size_t i = 0; i < share; i++) pool_give(held[i].input);
    }
    return status;
}

pnen_status run_chain_on(Chain *chain, const pnen_settings *settings, Order order, Pair pairs[], size_t count) {
    Model *first = chain->models;
    size_t height = pairs->input.height, width = pairs->input.width;
    bool small = true;
    if (settings->value_count && !settings->values) return fail(PNEN_ERROR_ARGUMENT, "the settings' values are null");
    for (size_t i = 0; i < settings->value_count; i++) TRY(check_value(chain, settings->values + i));
    for (Model *model = first; model < first + chain->count; model++) {
        if (takes_strength(chain, model))
            TRY(check_strength(spec_of(model), settings->strength, model->selection.export.name.text));
        const size_t margins = settings->wrap ? 2 * margin_of(spec_of(model)) : 0;
        small &= is_small_for(model, height + margins, width + margins, count);
        height *= spec_of(model)->scale, width *= spec_of(model)->scale;
    }
    if (order.on_device && (chain->count > 1 || settings->wrap || settings->progress))
        return fail(PNEN_ERROR_ARGUMENT, "an image on the GPU takes neither wrap nor progress, nor a chain");

    const Order own = order_for(chain, first, settings, order);
    const bool frames = chain->count == 1 && takes_frames(first, &own, pairs, false);
    const size_t fitting = SHARE_PIXELS / pairs->input.width / pairs->input.height;
    const size_t at_once = frames || settings->wrap ? 1 : larger(1, smaller(fitting, MOST_AT_ONCE));
    Lane lane;
    TRY(enter_lane(&chain->lanes, small || (frames && takes_frames(first, &own, pairs, true)), order.treatment.watch,
                   &lane));
    const pnen_status status = order.on_device ? run_frame_on_device(first, &own, pairs)
                                               : run_shares(chain, settings, order, pairs, count, at_once);
    leave_lane(&chain->lanes, lane);
    return status;
}
