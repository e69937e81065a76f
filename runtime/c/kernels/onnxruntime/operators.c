/* The operators as onnxruntime sees them. Each checks its attributes and tensors, and runs a kernel on its threads. */
#include "operators.h"

#include <stdlib.h>

#include "nodes.h"
#include "os.h"
#include "vectors/common.h"

enum { USUAL_CONTRAST = 30 }; /* for a graph that names no limit */

static op_status create_attention(node *self, const path_op *op, const void *info) {
    static const char *const names[] = {"queries", "window", "stride"};
    int64_t a[3];
    TRY(read_attributes(self->api, info, 3, names, a));
    REQUIRE(self->api, a[1] ? a[2] < a[1] && a[1] <= 2 * a[2] : !a[2], "Attention needs stride < window <= 2 * stride");
    int64_t exact = 0;
    TRY(read_optional(self->api, info, "exact", &exact));
    self->attention = op->path->bf16_attention && !exact ? op->path->bf16_attention : op->path->fp32.attention;
    self->queries = a[0], self->window = a[1], self->stride = a[2];
    return NULL;
}

static op_status compute_attention(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    attention_job job = {.window = self->window, .stride = self->stride};
    size_t inputs;
    TRY(KernelContext_GetInputCount(api)(context, &inputs));
    job.levels = ((ptrdiff_t)inputs - self->queries) / 2;
    REQUIRE(api,
            job.levels > 0 && job.levels <= MAX_LEVELS && (self->queries == 1 || self->queries == job.levels) &&
                (ptrdiff_t)inputs == self->queries + 2 * job.levels,
            "Attention has the wrong number of inputs");
    for (ptrdiff_t level = 0; level < job.levels; level++) {
        tensor q, k, v;
        TRY(read_input(api, context, (size_t)(level % self->queries), &q));
        TRY(read_input(api, context, (size_t)(self->queries + level), &k));
        TRY(read_input(api, context, (size_t)(self->queries + job.levels + level), &v));
        if (!level)
            job.batch = q.size[0], job.height = q.size[1], job.width = q.size[2], job.key_width = q.size[3],
            job.value_width = v.size[3];
        const int64_t s = job.height / k.size[1];
        REQUIRE(api,
                s && !(job.height % s | job.width % s | job.window % s | job.stride % s) &&
                    has_size(&q, job.batch, job.height, job.width, job.key_width) &&
                    has_size(&k, job.batch, job.height / s, job.width / s, job.key_width) &&
                    has_size(&v, job.batch, job.height / s, job.width / s, job.value_width),
                "Attention's inputs do not form a pyramid");
        job.scales[level] = s, job.queries[level] = q.data, job.keys[level] = k.data, job.values[level] = v.data;
    }
    TRY(new_output(api, context, (int64_t[]){job.batch, job.height, job.width, job.levels * job.value_width}, &job.y));
    return run(api, context, self->attention->work, &job, &job.queue, self->attention->blocks(&job));
}

static op_status create_restore(node *self, const path_op *op, const void *info) {
    tensor scale;
    TRY(read_constant(self->api, info, 2, 1, &scale));
    self->chain.restore = op->path->fp32.restore, self->chain.scale = *scale.data;
    return NULL;
}

static op_status compute_restore(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    tensor image, changes;
    TRY(read_input(api, context, 0, &image));
    TRY(read_input(api, context, 1, &changes));
    const int64_t *size = image.size;
    REQUIRE(api, has_size(&changes, size[0], size[1] + 1, size[2], size[3]), "Restore's changes do not fit its image");
    restore_job job = {.batch = size[0],
                       .channels = size[1],
                       .height = size[2],
                       .width = size[3],
                       .lines = size[2],
                       .changes_line = size[3],
                       .changes_plane = size[2] * size[3],
                       .scale = self->chain.scale,
                       .image = image.data,
                       .changes = changes.data};
    TRY(new_output(api, context, size, &job.y));
    return run(api, context, self->chain.restore->work, &job, &job.queue, self->chain.restore->blocks(&job));
}

static op_status create_shrink(node *self, const path_op *op, const void *info) {
    static const char *const names[] = {"factor", "multiple"};
    int64_t a[2];
    TRY(read_attributes(self->api, info, 2, names, a));
    REQUIRE(self->api, a[0] && a[1] && a[1] % a[0] == 0, "Shrink's factor must divide its multiple");
    self->shrink = op->path->fp32.shrink, self->factor = a[0], self->multiple = a[1];
    return NULL;
}

static op_status compute_shrink(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    tensor x;
    TRY(read_input(api, context, 0, &x));
    shrink_job job = {.planes = x.size[0] * x.size[1],
                      .height = x.size[2],
                      .width = x.size[3],
                      .factor = self->factor,
                      .out_height = round_up(x.size[2], self->multiple) / self->factor,
                      .out_width = round_up(x.size[3], self->multiple) / self->factor,
                      .x = x.data};
    TRY(new_output(api, context, (int64_t[]){x.size[0], x.size[1], job.out_height, job.out_width}, &job.y));
    return run(api, context, self->shrink->work, &job, &job.queue, self->shrink->blocks(&job));
}

static const struct {
    const char *name;
    size_t inputs;
    int last; /* the kind of the last input; the others are required */
    op_status (*create)(node *self, const path_op *op, const void *info);
    op_status (*compute)(void *self, void *context);
} signatures[OPERATORS] = {[CONV] = {"Conv", 4, OP_OPTIONAL, create_conv, compute_conv},
                           [FUSED_CONV] = {"FusedConv", 5, OP_OPTIONAL, create_conv, compute_conv},
                           [JOINED_CONV] = {"JoinedConv", 1, OP_VARIADIC, create_conv, compute_conv},
                           [DEPTHWISE_CONV] = {"DepthwiseConv", 5, OP_OPTIONAL, create_conv, compute_conv},
                           [CHAIN] = {"Chain", 1, OP_VARIADIC, create_chain, compute_chain},
                           [EDGE_CHAIN] = {"EdgeChain", 1, OP_VARIADIC, create_chain, compute_chain},
                           [ATTENTION] = {"Attention", 1, OP_VARIADIC, create_attention, compute_attention},
                           [RESTORE] = {"Restore", 3, OP_REQUIRED, create_restore, compute_restore},
                           [SHRINK] = {"Shrink", 1, OP_REQUIRED, create_shrink, compute_shrink},
                           [POOL] = {"Pool", 1, OP_REQUIRED, create_pool, compute_pool},
                           [PIXELWISE] = {"Pixelwise", 1, OP_VARIADIC, create_pixelwise, compute_pixelwise},
                           [PIPELINE] = {"Pipeline", 1, OP_VARIADIC, create_pipeline, compute_pipeline},
                           [RECALL] = {"Recall", 1, OP_VARIADIC, create_recall, compute_recall}};

static op_status compute(void *kernel, void *context) {
    node *self;
    TRY(node_for_picture(kernel, &self));
    return signatures[self->op->kind].compute(self, context);
}

static void destroy(void *kernel) {
    free_node(kernel);
}

static op_status create(const custom_op *untyped, op_api api, const void *info, void **kernel) {
    const path_op *op = (const path_op *)untyped;
    node *self = calloc(1, sizeof *self);
    if (!self) return out_of_memory(api);
    self->api = api, self->op = op, self->most_contrast = USUAL_CONTRAST;
    op_status status = read_optional(api, info, "contrast", &self->most_contrast);
    if (!status) status = signatures[op->kind].create(self, op, info);
    if (status) destroy(self);
    *kernel = status ? NULL : self;
    return status;
}

static const char *name(const custom_op *op) {
    return signatures[((const path_op *)op)->kind].name;
}
static size_t input_count(const custom_op *op) {
    return signatures[((const path_op *)op)->kind].inputs;
}
static int input_kind(const custom_op *op, size_t i) {
    return i + 1 < input_count(op) ? OP_REQUIRED : signatures[((const path_op *)op)->kind].last;
}
static const char *on_cpu(const custom_op *op) {
    return (void)op, NULL;
}
static size_t single(const custom_op *op) {
    return (void)op, 1;
}
static int one(const custom_op *op) {
    return (void)op, 1;
}
static int floats(const custom_op *op, size_t i) {
    return (void)op, (void)i, OP_FLOAT;
}
/* Required; in default memory. */
static int plain(const custom_op *op, size_t i) {
    return (void)op, (void)i, 0;
}

/* It must outlive every session that uses it, so it is never freed. */
typedef struct {
    void *domain;
    path_op ops[OPERATORS];
} operator_set;

static op_status new_set(op_api api, const kernel_path *path, int threads, operator_set **made) {
    operator_set *set = calloc(1, sizeof *set);
    if (!set) return out_of_memory(api);
    op_status status = CreateCustomOpDomain(api)("pnen", &set->domain);
    for (operator_kind kind = 0; kind < OPERATORS && !status; kind++) {
        const custom_op op = {OP_API_VERSION, NULL,       name,  on_cpu, floats, input_count, floats, single, NULL,
                              destroy,        input_kind, plain, plain,  one,    one,         one,    one,    create,
                              compute,        NULL,       one,   one};
        set->ops[kind] = (path_op){op, path, threads, kind};
        status = CustomOpDomain_Add(api)(set->domain, set->ops + kind);
    }
    if (status && set->domain) ReleaseCustomOpDomain(api)(set->domain);
    if (status) free(set);
    *made = status ? NULL : set;
    return status;
}

void *pnen_kernels_register(void *session_options, const void *api_base, bool bf16, int threads) {
    static OsLock lock = OS_LOCK_INIT;
    static operator_set *sets[MOST_PATHS][MOST_THREADS];
    const op_api_base *base = api_base;
    const op_api api = base->get_api(OP_API_VERSION);
    if (!api) return CreateStatus(base->get_api(1))(OP_FAIL, "pnen: this onnxruntime is too old for the kernels");
    const char *obstacle;
    const int path = choose_path(bf16, &obstacle);
    if (path < 0) return CreateStatus(api)(OP_FAIL, obstacle);
    threads = threads < 1 ? 1 : threads < MOST_THREADS ? threads : MOST_THREADS;
    operator_set **set = &sets[path][threads - 1];
    os_lock(&lock);
    const op_status status = *set ? NULL : new_set(api, kernel_paths + path, threads, set);
    os_unlock(&lock);
    return status ? status : AddCustomOpDomain(api)(session_options, (*set)->domain);
}
