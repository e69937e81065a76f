/* The operator for the passes of a model with memory: the size of each one's result, and what its inputs must be. */
#include "nodes.h"

op_status create_recall(node *self, const path_op *op, const void *info) {
    int64_t a[2];
    TRY(read_attributes(self->api, info, 2, (const char *[]){"pass", "size"}, a));
    const bool box_fits = a[0] != RECALL_SOLVE || (a[1] % 2 && a[1] <= WIDEST_BOX);
    REQUIRE(self->api, a[0] < RECALL_PASSES && a[1] && box_fits, "Recall has bad attributes");
    self->pass = a[0], self->size = a[1];
    return (void)op, NULL;
}

static bool is(const plane_stack *p, ptrdiff_t channels, ptrdiff_t height, ptrdiff_t width) {
    return p->channels == channels && p->height == height && p->width == width;
}

/* Whether `padded` has that many planes, and covers the graph's input. */
static bool covers(const plane_stack *padded, ptrdiff_t channels, const plane_stack *input) {
    return padded->channels == channels && padded->height >= input->height && padded->width >= input->width;
}

/* Sets the size of the result. False if the sources do not suit the pass. */
static bool fit(recall_job *job, ptrdiff_t multiple) {
    const plane_stack *a = job->from, *b = a + 1, *c = a + 2;
    const ptrdiff_t colours = a->channels / 3;
    const bool is_input = a->channels % 3 == 1 && colours && colours <= MOST_COLOURS;
    job->channels = 2, job->height = a->height, job->width = a->width;
    switch (job->pass) {
    case RECALL_GREYS:
        job->height += (multiple - a->height % multiple) % multiple;
        job->width += (multiple - a->width % multiple) % multiple;
        return is_input;
    case RECALL_HALVE: job->height /= 2, job->width /= 2; return is(a, 2, 2 * job->height, 2 * job->width);
    case RECALL_MOVE:
        job->channels = 3;
        return b->x ? is(a, b->channels, 2 * b->height, 2 * b->width) && a->channels == 2 : a->channels == 2;
    case RECALL_SOLVE: return is(b, 3, a->height, a->width);
    case RECALL_SMOOTH: return a->channels == 2;
    case RECALL_WARP:
        job->channels = 2 * colours, job->height = b->height, job->width = b->width;
        return is_input && covers(b, 2, a);
    case RECALL_ENTRIES:
        job->channels = 16 * colours, job->height = b->height / 2 + 2, job->width = b->width / 2 + 2;
        return is_input && covers(b, 2 * colours, a) && b->height % 2 == 0 && b->width % 2 == 0;
    default:
        job->channels = 2 * colours + 1;
        return is_input && covers(b, 2 * colours, a) && is(c, colours + 3, b->height, b->width);
    }
}

op_status compute_recall(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    recall_job job = {.pass = self->pass, .box = self->size};
    size_t count;
    TRY(KernelContext_GetInputCount(api)(context, &count));
    for (size_t i = 0; i < count; i++) {
        tensor t;
        TRY(read_input(api, context, i, &t));
        REQUIRE(api, i < 3 && (!i || t.size[0] == job.batch), "Recall has the wrong inputs");
        job.batch = t.size[0], job.from[i] = (plane_stack){t.data, t.size[1], t.size[2], t.size[3]};
    }
    REQUIRE(api, fit(&job, self->size), "Recall's inputs do not fit its pass");
    const int64_t planes[] = {job.batch, job.channels, job.height, job.width};
    const int64_t pixels[] = {job.batch, job.height, job.width, job.channels};
    TRY(new_output(api, context, job.pass == RECALL_ENTRIES ? pixels : planes, &job.y));
    const recall_kernel *recall = self->op->path->fp32.recall;
    return run(api, context, recall->work, &job, &job.queue, recall->blocks(&job));
}
