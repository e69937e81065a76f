/* The operators that pool over an image, or work on each pixel by itself. */
#include <stdlib.h>
#include <string.h>

#include "nodes.h"

enum { FEWEST_CHANNELS = 16 }; /* fill a vector on any path */
enum { KIND, A, B, CHANNELS, KEPT, FIELDS };

op_status create_pool(node *self, const path_op *op, const void *info) {
    int64_t mean;
    TRY(read_attributes(self->api, info, 1, (const char *[]){"mean"}, &mean));
    self->pool = op->path->fp32.pool, self->mean = mean;
    return NULL;
}

op_status compute_pool(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    tensor x;
    float *y;
    TRY(read_input(api, context, 0, &x));
    pool_job job = {.batch = x.size[0], .pixels = x.size[1] * x.size[2], .channels = x.size[3], .x = x.data};
    REQUIRE(api, job.channels >= FEWEST_CHANNELS, "Pool has too few channels");
    TRY(new_output(api, context, (int64_t[]){job.batch, 1, 1, job.channels}, &y));
    const ptrdiff_t blocks = self->pool->blocks(&job), runs = blocks / job.batch;
    if (!(job.sums = malloc((size_t)(blocks * job.channels) * sizeof(float)))) return out_of_memory(api);
    const op_status status = run(api, context, self->pool->work, &job, &job.queue, blocks);
    for (ptrdiff_t i = 0; !status && i < job.batch * job.channels; i++) {
        const float *sums = job.sums + i / job.channels * runs * job.channels + i % job.channels;
        double total = 0;
        for (ptrdiff_t r = 0; r < runs; r++) total += sums[r * job.channels];
        y[i] = (float)(self->mean ? total / (double)job.pixels : total);
    }
    free(job.sums);
    return status;
}

/* Whether the result of step `operand` can be read by step `index`, which gives `channels`. */
static bool feeds(const pixel_program *program, ptrdiff_t operand, ptrdiff_t index, ptrdiff_t channels) {
    return operand < index && (program->steps[operand].channels == channels || program->steps[operand].channels == 1);
}

static bool step_fits(const pixel_program *program, ptrdiff_t index, ptrdiff_t numbers) {
    const pixel_step *s = program->steps + index;
    if (s->channels < FEWEST_CHANNELS && (s->channels != 1 || s->written >= 0)) return false;
    if (s->kind == STEP_READ) return s->a < MOST_SOURCES && s->written < 0;
    if (s->kind == STEP_DOT)
        return s->a < index && s->channels == 1 && program->steps[s->a].channels > 1 &&
               s->b + program->steps[s->a].channels < numbers;
    if (s->kind >= STEP_KINDS || !feeds(program, s->a, index, s->channels)) return false;
    if (s->kind == STEP_AFFINE) return s->b + 2 * s->channels <= numbers;
    return s->kind < STEP_ADD || s->kind > STEP_DIVIDE || feeds(program, s->b, index, s->channels);
}

op_status read_program(op_api api, const void *info, size_t first, pixel_program *program) {
    tensor steps, numbers;
    TRY(read_constant(api, info, first, 2, &steps));
    TRY(read_constant(api, info, first + 1, 1, &numbers));
    REQUIRE(api, steps.size[0] <= MOST_STEPS && steps.size[1] == FIELDS, "Pixelwise has a bad program");
    for (; program->count < steps.size[0]; program->count++) {
        ptrdiff_t field[FIELDS];
        for (int i = 0; i < FIELDS; i++) {
            const float value = steps.data[program->count * FIELDS + i];
            REQUIRE(api, value >= 0 && value < 1 << 24, "Pixelwise has a bad program");
            field[i] = (ptrdiff_t)value;
        }
        program->steps[program->count] =
            (pixel_step){field[KIND], field[A], field[B], field[CHANNELS], field[KEPT] ? program->channels : -1};
        if (field[KEPT]) program->channels += field[CHANNELS];
        REQUIRE(api, step_fits(program, program->count, numbers.size[0]), "Pixelwise has a step that does not fit");
    }
    REQUIRE(api, program->channels, "Pixelwise keeps no result");
    const size_t bytes = (size_t)numbers.size[0] * sizeof(float);
    if (!(program->numbers = malloc(bytes))) return out_of_memory(api);
    memcpy(program->numbers, numbers.data, bytes);
    return NULL;
}

/* Pixelwise takes a constant S×5 table of up to 32 steps, a constant list of numbers, and up to 8 tensors of one size;
 * one of N×1×1×C stands for every pixel. A step is its kind, a, b, the channels of its result, and 1 if the output
 * keeps that result. The output is the kept results, concatenated. A result has 16 channels or more, or else one, which
 * broadcasts and cannot be kept. The result of each kind:
 *
 *   0        The channels of tensor a, from b on. To keep them, copy them.
 *   1        A copy of step a.
 *   2 to 5   Step a plus, less, times or over step b.
 *   6        Step a, scaled and shifted. The numbers from b on are a scale for each channel, then a shift for each.
 *   7        One channel, the weighted sum of those of step a. The numbers from b on are the weights, then a bias.
 *   8 to 12  The square root, sigmoid, ReLU, SiLU or GELU of step a. */
op_status create_pixelwise(node *self, const path_op *op, const void *info) {
    self->pixelwise = op->path->fp32.pixelwise;
    return read_program(self->api, info, 0, &self->program);
}

op_status read_sources(op_api api, void *context, size_t first, size_t most, pixel_source sources[], int64_t size[3]) {
    size_t inputs;
    size[0] = 0, size[1] = size[2] = 1;
    TRY(KernelContext_GetInputCount(api)(context, &inputs));
    REQUIRE(api, inputs <= first + most, "an operator has too many inputs");
    for (size_t i = first; i < inputs; i++) {
        tensor x;
        TRY(read_input(api, context, i, &x));
        const bool pooled = x.size[1] * x.size[2] == 1;
        if (!size[0]) size[0] = x.size[0];
        if (size[1] * size[2] == 1) size[1] = x.size[1], size[2] = x.size[2];
        REQUIRE(api, x.size[0] == size[0] && (pooled || (x.size[1] == size[1] && x.size[2] == size[2])),
                "an operator's inputs differ in size");
        sources[i - first] = (pixel_source){x.data, x.size[3], pooled};
    }
    return NULL;
}

bool program_reads_within(const pixel_program *program, const pixel_source sources[MOST_SOURCES]) {
    for (const pixel_step *s = program->steps; s < program->steps + program->count; s++)
        if (s->kind == STEP_READ && s->b + s->channels > sources[s->a].channels) return false;
    return true;
}

op_status compute_pixelwise(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    pixelwise_job job = {.program = &self->program};
    int64_t size[4] = {[3] = self->program.channels};
    TRY(read_sources(api, context, PROGRAM_INPUTS, MOST_SOURCES, job.sources, size));
    REQUIRE(api, program_reads_within(job.program, job.sources), "Pixelwise reads channels that its inputs lack");
    job.batch = size[0], job.pixels = size[1] * size[2];
    TRY(new_output(api, context, size, &job.y));
    return run(api, context, self->pixelwise->work, &job, &job.queue, self->pixelwise->blocks(&job));
}
