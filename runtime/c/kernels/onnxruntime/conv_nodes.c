/* The operators that convolve: their attributes, weights and shapes. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "nodes.h"

enum { IMAGE_CHANNELS = 4, SPARE_SLOPES = 16, WHOLE_VECTORS = 16 /* channels, on any path */ };
enum { CONV_INPUTS = 4 };  /* x, a weight, a bias and slopes */
enum { CHAIN_INPUTS = 2 }; /* x and the three scalars */

/* Copies a row of `length` floats for each output, from a pixel shuffle's order to that of `conv_layer.spread`. */
static void reorder(const conv_layer *l, const float *rows, ptrdiff_t length, float *out) {
    const ptrdiff_t pixels = l->spread * l->spread, channels = l->outputs / pixels;
    for (ptrdiff_t o = 0; o < l->outputs; o++)
        memcpy(out + (o % pixels * channels + o / pixels) * length, rows + o * length, (size_t)length * sizeof(float));
}

bool pack_link(chain_link *link) {
    conv_layer *l = &link->layer;
    const link_source *from = &link->source;
    const ptrdiff_t length = from->length;
    float *copy = malloc((size_t)(l->outputs * (length + 1)) * sizeof(float));
    l->slopes = calloc((size_t)l->outputs + SPARE_SLOPES, sizeof(float));
    bool done = copy && l->slopes;
    if (done) {
        reorder(l, from->bias, 1, copy);
        reorder(l, from->weight, length, copy + l->outputs);
        if (from->slopes) reorder(l, from->slopes, 1, l->slopes);
        done = link->kernel->pack(l, copy + l->outputs, copy);
    }
    free(copy);
    return done;
}

/* The kernel of large filters works on squares that are far taller than a few lines. */
static const conv_kernel *dense_kernel(const kernel_path *path, const conv_layer *l, bool exact, bool on_lines) {
    const bool outer = l->inputs <= IMAGE_CHANNELS || l->outputs <= IMAGE_CHANNELS;
    const conv_kernel *bf16 = path->bf16_conv, *large = path->fp32.large_conv;
    if (bf16 && !outer && !exact && (!bf16->takes || bf16->takes(l))) return bf16;
    return !on_lines && large->takes(l) ? large : path->fp32.conv;
}

op_status read_link(op_api api, const kernel_path *path, operator_kind kind, const void *info, size_t first,
                    const char *suffix, chain_link *link) {
    enum { STRIDE, DILATION, TOP, LEFT, BOTTOM, RIGHT, ACTIVATION, PLANES, SHUFFLE, SPREAD, EXACT, SKIP, ALL };
    const bool fused = kind != CONV, chained = kind == CHAIN || kind == EDGE_CHAIN, on_lines = *suffix;
    const bool depthwise = kind == DEPTHWISE_CONV;
    const char *const names[ALL] = {
        "stride", "dilation", "top",    "left",  "bottom", "right", fused ? "activation" : "relu",
        "planes", "shuffle",  "spread", "exact", "skip"};
    const int required = chained ? ALL : on_lines ? SKIP : fused ? EXACT : SPREAD;
    int64_t a[ALL] = {[SPREAD] = 1, [EXACT] = -1};
    for (int i = 0; i < required; i++) TRY(read_suffixed(api, info, names[i], suffix, a + i));
    if (fused && !on_lines) TRY(read_optional(api, info, names[EXACT], a + EXACT));
    tensor weight, bias, slopes = {NULL, {0}};
    TRY(read_constant(api, info, first, 4, &weight));
    TRY(read_constant(api, info, first + 1, 1, &bias));
    if (fused) TRY(read_constant(api, info, first + 2, 1, &slopes));
    const int activation = fused ? (int)a[ACTIVATION] : a[ACTIVATION] ? RELU : LINEAR;
    const conv_layer l = {weight.size[depthwise ? 0 : 1],
                          weight.size[0],
                          weight.size[2],
                          a[STRIDE],
                          a[DILATION],
                          a[TOP],
                          a[LEFT],
                          a[BOTTOM],
                          a[RIGHT],
                          activation,
                          a[PLANES],
                          a[SHUFFLE],
                          a[SPREAD],
                          NULL,
                          NULL};
    REQUIRE(api, l.stride && l.dilation && weight.size[3] == l.size && bias.size[0] == l.outputs,
            "Conv has a bad filter");
    REQUIRE(api, activation < ACTIVATIONS && (!fused || slopes.size[0] == l.outputs), "Conv has a bad activation");
    REQUIRE(api, !l.shuffle || l.outputs % (l.shuffle * l.shuffle) == 0, "Conv cannot shuffle this many channels");
    REQUIRE(api, l.spread == 1 || (l.spread && !l.shuffle && l.outputs % (l.spread * l.spread * WHOLE_VECTORS) == 0),
            "Conv cannot spread this many channels");
    REQUIRE(api,
            !depthwise || (weight.size[1] == 1 && l.outputs % WHOLE_VECTORS == 0 && !l.reads_planes && !l.shuffle &&
                           l.spread == 1),
            "DepthwiseConv has a bad filter");
    /* A graph that does not say was gated with its shuffles in FP32. */
    const bool exact = a[EXACT] < 0 ? l.shuffle || l.spread > 1 : a[EXACT];
    const conv_kernel *fp32 = depthwise ? path->fp32.depthwise : dense_kernel(path, &l, true, on_lines);
    const link_source source = {weight.data, bias.data, slopes.data, weight.size[1] * l.size * l.size, fp32};
    *link = (chain_link){l, depthwise ? fp32 : dense_kernel(path, &l, exact, on_lines), source, a[SKIP]};
    return pack_link(link) ? NULL : out_of_memory(api);
}

/* The channels of a layer's result. */
static int64_t channels_of(const conv_layer *l) {
    const int64_t factor = l->shuffle ? l->shuffle : l->spread;
    return l->outputs / (factor * factor);
}

/* The height and width of a layer's result on x, before any shuffle or spread. */
static op_status result_size(op_api api, const conv_layer *l, const tensor *x, int64_t size[2]) {
    const int64_t *spatial = x->size + (l->reads_planes ? 2 : 1), reach = (l->size - 1) * l->dilation + 1;
    const int64_t tall = spatial[0] + l->top + l->bottom - reach, wide = spatial[1] + l->left + l->right - reach;
    REQUIRE(api, x->size[l->reads_planes ? 1 : 3] == l->inputs && tall >= 0 && wide >= 0,
            "Conv's input does not fit its filter");
    size[0] = tall / l->stride + 1, size[1] = wide / l->stride + 1;
    REQUIRE(api, size[0] <= INT_MAX / size[1], "Conv's input is too large");
    return NULL;
}

/* The residual of the node's first layer, if it has one. `size` is from `result_size`. */
static op_status read_residual(const node *self, void *context, int64_t batch, const int64_t size[2], tensor *found) {
    const op_api api = self->api;
    const conv_layer *l = &self->chain.links[0].layer;
    const int64_t s = l->spread;
    size_t inputs;
    found->data = NULL;
    TRY(KernelContext_GetInputCount(api)(context, &inputs));
    if (inputs <= self->residual) return NULL;
    TRY(read_input(api, context, self->residual, found));
    REQUIRE(api, has_size(found, batch, size[0] * s, size[1] * s, l->outputs / (s * s)),
            "Conv's residual has the wrong shape");
    return NULL;
}

/* `height` and `width` count a spread, but not a shuffle. */
static op_status new_result(op_api api, void *context, const conv_layer *l, int64_t batch, int64_t height,
                            int64_t width, float **y) {
    const int64_t f = l->shuffle, channels = channels_of(l);
    return new_output(
        api, context,
        f ? (int64_t[]){batch, channels, height * f, width * f} : (int64_t[]){batch, height, width, channels}, y);
}

op_status create_conv(node *self, const path_op *op, const void *info) {
    int64_t parts = 1;
    if (op->kind == JOINED_CONV) TRY(read_attributes(self->api, info, 1, (const char *[]){"parts"}, &parts));
    REQUIRE(self->api, parts && parts <= MOST_PARTS, "JoinedConv has too many parts, or none");
    self->parts = parts;
    self->residual = op->kind == CONV ? CONV_INPUTS - 1 : (size_t)(CONV_INPUTS + parts - 1);
    return read_link(self->api, op->path, op->kind, info, 1, "", self->chain.links);
}

/* Sets `x` to the size of the parts' concatenation. All but the first follow the constants. */
static op_status read_parts(const node *self, void *context, tensor *x, conv_part parts[]) {
    const conv_layer *l = &self->chain.links[0].layer;
    TRY(read_input(self->api, context, 0, x));
    parts[0] = (conv_part){x->data, x->size[l->reads_planes ? 1 : 3]};
    for (ptrdiff_t i = 1; i < self->parts; i++) {
        tensor part;
        TRY(read_input(self->api, context, (size_t)(CONV_INPUTS + i - 1), &part));
        REQUIRE(self->api,
                !l->reads_planes && (x->size[3] | part.size[3]) % WHOLE_VECTORS == 0 &&
                    has_size(&part, x->size[0], x->size[1], x->size[2], part.size[3]),
                "JoinedConv's parts do not fit together");
        parts[i] = (conv_part){part.data, part.size[3]};
        x->size[3] += part.size[3];
    }
    return NULL;
}

op_status compute_conv(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    const chain_link *link = self->chain.links;
    const conv_layer *l = &link->layer;
    tensor x, residual;
    int64_t size[2];
    conv_part parts[MOST_PARTS];
    TRY(read_parts(self, context, &x, parts));
    TRY(result_size(api, l, &x, size));
    TRY(read_residual(self, context, x.size[0], size, &residual));
    const int64_t *spatial = x.size + (l->reads_planes ? 2 : 1);
    conv_job job = {.layer = l,
                    .batch = x.size[0],
                    .height = spatial[0],
                    .width = spatial[1],
                    .out_height = size[0],
                    .out_width = size[1],
                    .top = l->top,
                    .left = l->left,
                    .x_plane = spatial[0] * spatial[1],
                    .y_plane = size[0] * size[1] * l->shuffle * l->shuffle,
                    .part_count = self->parts,
                    .residual = residual.data};
    memcpy(job.parts, parts, (size_t)self->parts * sizeof *parts);
    TRY(new_result(api, context, l, job.batch, size[0] * l->spread, size[1] * l->spread, &job.y));
    return run(api, context, link->kernel->work, &job, &job.queue, link->kernel->blocks(&job));
}

static bool keeps_size(const conv_layer *l) {
    return l->size == 3 && l->stride == 1 && l->dilation == 1 && l->top == 1 && l->left == 1 && l->bottom == 1 &&
           l->right == 1 && !l->reads_planes && l->spread == 1;
}

static bool link_fits(const conv_chain *chain, ptrdiff_t index) {
    const chain_link *link = chain->links + index;
    const conv_layer *l = &link->layer;
    if (index ? l->inputs != channels_of(&link[-1].layer) : chain->image_multiple && l->inputs != UNSHUFFLED)
        return false;
    if ((index || chain->image_multiple) && !keeps_size(l)) return false;
    if (l->dilation > 1 || l->spread > 2 || (l->shuffle && index + 1 < chain->count)) return false;
    if (!link->skip) return true;
    const ptrdiff_t from = index + 1 - link->skip;
    const ptrdiff_t earliest = chain->repeats; /* an input with a border cannot be a residual */
    const bool held = link->skip <= WINDOW_REACH || (!from && !chain->image_multiple); /* or else it is x itself */
    return held && from >= earliest && keeps_size(&chain->links[from].layer) && !l->shuffle &&
           chain->links[from].layer.inputs == l->outputs;
}

/* A Chain's inputs are x; a constant of three numbers: the stretch and the shift for `fold`, and the scale for
 * `restore`; the weight, bias and slopes of each layer; with `restore`, the image; and optionally the first layer's
 * residual. Its attributes:
 *
 *   layers   Up to 4. None is dilated, and all but the first are 3×3 and keep the size. Only the first may spread, by
 *            2, and only the last shuffle.
 *   NAME_i   Each attribute of FusedConv, for layer i.
 *   skip_i   The residual of layer i: none (0), its own input (1), or that of the layer before (2). A larger number
 *            must lead to x, without `fold`.
 *   fold     If above 0, x is an N×C×H×W image. It is edge-padded to a multiple of this, stretched, shifted, and
 *            unshuffled by 2 into 16 channels.
 *   restore  If 1, the result goes through Restore, cropped to the image.
 *
 * An EdgeChain folds, and its first layer repeats the border of the image where a Chain's pads it with zeros. */
op_status create_chain(node *self, const path_op *op, const void *info) {
    static const char *const names[] = {"layers", "fold", "restore"};
    const op_api api = self->api;
    conv_chain *chain = &self->chain;
    int64_t a[3];
    tensor scalars;
    TRY(read_attributes(api, info, 3, names, a));
    TRY(read_constant(api, info, 1, 1, &scalars));
    REQUIRE(api, a[0] && a[0] <= MOST_LINKS && a[1] % 2 == 0 && scalars.size[0] == 3, "Chain has bad attributes");
    *chain = (conv_chain){.count = a[0],
                          .image_multiple = a[1],
                          .unshuffle = op->path->fp32.unshuffle,
                          .repeats = op->kind == EDGE_CHAIN,
                          .stretch = scalars.data[0],
                          .shift = scalars.data[1],
                          .restore = a[2] ? op->path->fp32.restore : NULL,
                          .scale = scalars.data[2]};
    REQUIRE(api, chain->image_multiple || !chain->repeats, "EdgeChain must fold its input");
    for (int i = 0; i < chain->count; i++) {
        char suffix[16];
        snprintf(suffix, sizeof suffix, "_%d", i);
        const size_t weight = (size_t)(CHAIN_INPUTS + LINK_INPUTS * i);
        TRY(read_link(api, op->path, op->kind, info, weight, suffix, chain->links + i));
        REQUIRE(api, link_fits(chain, i), "Chain's layers do not fit together");
    }
    REQUIRE(api, !chain->restore || chain->links[chain->count - 1].layer.shuffle, "Chain's exit must shuffle");
    self->threads = op->threads;
    self->residual = (size_t)(CHAIN_INPUTS + LINK_INPUTS * chain->count + (chain->restore != NULL));
    return NULL;
}

typedef struct {
    op_api api;
    const void *context;
    op_status failure;
} ort_threads;

static void run_on_ort(void *untyped, void (*work)(void *), void *job, ptrdiff_t blocks) {
    ort_threads *threads = untyped;
    if (!threads->failure) threads->failure = on_threads(threads->api, threads->context, work, job, blocks);
}

op_status compute_chain(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    const conv_chain *chain = &self->chain;
    const conv_layer *first = &chain->links[0].layer, *last = &chain->links[chain->count - 1].layer;
    const bool planes = chain->image_multiple || first->reads_planes;
    tensor x, residual, image;
    int64_t size[2];
    TRY(read_input(api, context, 0, &x));
    tensor read = x;
    if (chain->image_multiple) {
        REQUIRE(api, 4 * x.size[1] <= UNSHUFFLED, "Chain cannot fold this many channels");
        for (int i = 0; i < 2; i++)
            read.size[1 + i] =
                (x.size[2 + i] + chain->image_multiple - 1) / chain->image_multiple * chain->image_multiple / 2;
        read.size[3] = UNSHUFFLED;
    }
    TRY(result_size(api, first, &read, size));
    TRY(read_residual(self, context, x.size[0], size, &residual));
    chain_job job = {.chain = chain,
                     .batch = x.size[0],
                     .x_height = x.size[1 + planes],
                     .x_width = x.size[2 + planes],
                     .x_channels = x.size[planes ? 1 : 3],
                     .height = size[0] * first->spread,
                     .width = size[1] * first->spread,
                     .x = x.data,
                     .residual = residual.data};
    if (chain->restore) {
        TRY(read_input(api, context, self->residual - 1, &image));
        REQUIRE(api,
                image.size[0] == job.batch && image.size[1] + 1 == channels_of(last) &&
                    image.size[2] <= job.height * last->shuffle && image.size[3] <= job.width * last->shuffle,
                "Chain's changes do not fit its image");
        job.image = image.data, job.image_height = image.size[2], job.image_width = image.size[3];
        TRY(new_output(api, context, image.size, &job.y));
    } else {
        TRY(new_result(api, context, last, job.batch, job.height, job.width, &job.y));
    }
    REQUIRE(api, !residual.data || !chain->links[0].skip, "Chain's first layer has two residuals");
    ort_threads threads = {api, context, NULL};
    run_chain(&job, &(thread_team){run_on_ort, &threads, self->threads});
    TRY(threads.failure);
    return job.out_of_memory ? out_of_memory(api) : NULL;
}
