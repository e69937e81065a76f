/* A program of steps on each pixel by itself, in one pass over memory. All the steps run on a few pixels, whose
 * results stay in the L1 cache, before any runs on the next few. */
#include "activations.h"
#include "fetch.h"
#include "worker.h"

enum { PIXELS = 512 };       /* of a block */
enum { STEP_FLOATS = 1024 }; /* the most that a step's result should hold at a time */

/* A step's result. Its vectors hold the channels from `vector_start` on. In a tensor they overlap as the channels do,
 * in scratch they lie apart, and a single channel fills one vector that serves for all. */
typedef struct {
    float *at;
    ptrdiff_t step; /* the floats from one pixel to the next */
    ptrdiff_t last; /* where a pixel's last vector starts */
} view;

INLINE float *vector_of(view v, ptrdiff_t first) {
    return v.at + smaller(first, v.last);
}

/* Of each pixel, in scratch. */
static ptrdiff_t floats_of(const pixel_step *s) {
    return round_up(s->channels, LANES);
}

static ptrdiff_t pixels_at_a_time(const pixel_program *program) {
    ptrdiff_t widest = 1;
    for (const pixel_step *s = program->steps; s < program->steps + program->count; s++)
        if (floats_of(s) > widest) widest = floats_of(s);
    return widest < STEP_FLOATS / 4 ? STEP_FLOATS / widest : 4;
}

INLINE vec compute(int kind, vec a, vec b, vec scale, vec shift) {
    switch (kind) {
    case STEP_ADD: return a + b;
    case STEP_SUBTRACT: return a - b;
    case STEP_MULTIPLY: return a * b;
    case STEP_DIVIDE: return a / b;
    case STEP_AFFINE: return a * scale + shift;
    case STEP_ROOT: return square_root(a);
    case STEP_SIGMOID: return sigmoid(a);
    case STEP_RELU: return activate(RELU, NULL, a);
    case STEP_SILU: return activate(SILU, NULL, a);
    case STEP_GELU: return gelu(a);
    default: return a;
    }
}

/* A step that works on each channel by itself. `kind` must be a constant. */
INLINE void map_channels(int kind, const pixel_step *s, const view *results, const float *numbers, view out,
                         ptrdiff_t count) {
    const bool binary = kind >= STEP_ADD && kind <= STEP_DIVIDE;
    const view a = results[s->a], b = binary ? results[s->b] : a;
    const ptrdiff_t channels = s->channels;
    for (ptrdiff_t first = 0; first < channels; first += LANES) {
        const float *x = vector_of(a, first), *other = vector_of(b, first);
        float *y = vector_of(out, first);
        vec scale = {0}, shift = {0};
        if (kind == STEP_AFFINE && channels == 1) scale += numbers[s->b], shift += numbers[s->b + 1];
        if (kind == STEP_AFFINE && channels > 1) {
            const float *scales = numbers + s->b + vector_start(first, channels);
            scale = VEC(scales), shift = VEC(scales + channels);
        }
        for (ptrdiff_t i = 0; i < count; i++)
            VEC(y + i * out.step) = compute(kind, VEC(x + i * a.step), VEC(other + i * b.step), scale, shift);
    }
}

APART void dot(view a, ptrdiff_t channels, const float *weights, view out, ptrdiff_t count) {
    const ptrdiff_t before = round_up(channels, LANES) - LANES; /* the channels of all vectors but the last */
    const float bias = weights[channels];
    vec last = VEC(weights + channels - LANES);
    for (ptrdiff_t lane = 0; lane < before + LANES - channels; lane++) last[lane] = 0; /* those are counted already */
    for (ptrdiff_t i = 0; i < count; i++) {
        const float *x = a.at + i * a.step;
        union {
            vec all;
            quad parts[LANES / 4];
        } sum = {VEC(x + a.last) * last};
        for (ptrdiff_t c = 0; c < before; c += LANES) sum.all += VEC(x + c) * VEC(weights + c);
        quad q = sum.parts[0];
        UNROLLED for (int j = 1; j < LANES / 4; j++) q += sum.parts[j];
        q += high_halves(q, q);
        VEC(out.at + i * out.step) = (vec){0} + (q[0] + q[1] + bias);
    }
}

/* Channels are read where they lie, and the next pixels' are fetched. A single one is spread into `spare`. */
static view read_source(const pixelwise_job *job, const pixel_step *s, ptrdiff_t pixel, ptrdiff_t count, view spare) {
    const pixel_source *source = job->sources + s->a;
    const ptrdiff_t step = source->pooled ? 0 : source->channels;
    const float *x = source->x + (source->pooled ? pixel / job->pixels : pixel) * source->channels + s->b;
    fetch_run(x, count * step, count * step);
    if (s->channels > 1) return (view){(float *)x, step, s->channels - LANES};
    for (ptrdiff_t i = 0; i < count; i++) VEC(spare.at + i * LANES) = (vec){0} + x[i * step];
    return spare;
}

APART void run_steps(const pixelwise_job *job, ptrdiff_t pixel, ptrdiff_t count, float *scratch) {
    const pixel_program *program = job->program;
    view results[MOST_STEPS];
    fetch_run(job->y, (pixel + count) * program->channels, count * program->channels);
    for (ptrdiff_t index = 0; index < program->count; index++) {
        const pixel_step *s = program->steps + index;
        view out = {scratch, floats_of(s), floats_of(s) - LANES};
        if (s->written >= 0)
            out = (view){job->y + pixel * program->channels + s->written, program->channels, s->channels - LANES};
        if (s->kind == STEP_READ)
            out = read_source(job, s, pixel, count, out);
        else if (s->kind == STEP_DOT)
            dot(results[s->a], program->steps[s->a].channels, program->numbers + s->b, out, count);
        else
            UNROLLED for (int kind = STEP_COPY; kind < STEP_KINDS; kind++) if (kind == s->kind && kind != STEP_DOT)
                map_channels(kind, s, results, program->numbers, out, count);
        if (out.at == scratch) scratch += count * out.step;
        results[index] = out;
    }
}

static ptrdiff_t blocks_an_image(const pixelwise_job *job) {
    return round_up(job->pixels, PIXELS) / PIXELS;
}

static void run_block(const void *untyped, ptrdiff_t block, float *scratch) {
    const pixelwise_job *job = untyped;
    const ptrdiff_t start = block / blocks_an_image(job) * job->pixels, first = block % blocks_an_image(job) * PIXELS;
    const ptrdiff_t end = smaller(first + PIXELS, job->pixels), most = pixels_at_a_time(job->program);
    for (ptrdiff_t pixel = first; pixel < end; pixel += most)
        run_steps(job, start + pixel, smaller(most, end - pixel), scratch);
}

static ptrdiff_t blocks(const pixelwise_job *job) {
    return job->batch * blocks_an_image(job);
}

static void work(void *untyped) {
    pixelwise_job *job = untyped;
    ptrdiff_t floats = 0;
    for (ptrdiff_t i = 0; i < job->program->count; i++) floats += floats_of(job->program->steps + i);
    work_through(&job->queue, floats * pixels_at_a_time(job->program), run_block, job);
}

const pixelwise_kernel OF_PATH(pixelwise) = {blocks, work};
