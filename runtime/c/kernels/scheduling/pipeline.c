#include "pipeline.h"

#include "os.h"
#include "turns.h"
#include "vectors/common.h"

enum { STRIP_FLOATS = 24 << 10 }; /* about what the widest stage should give at a time */
enum { SPAN_PIXELS = 48 };        /* a multiple of those that any product takes together */

/* Some pixels of one image, from `first` on. They are whole lines if a stage reads its neighbours, and else one run. */
typedef struct {
    ptrdiff_t image, first, lines, width;
} strip;

static bool takes_whole_lines(const pipeline *p) {
    for (ptrdiff_t i = 0; i < p->count; i++)
        if (reads_neighbours(p->stages + i)) return true;
    return false;
}

/* Of all strips but an image's last. Whole rows of Winograd's tiles give the bits that the whole image would. */
static ptrdiff_t strip_pixels(const pipeline_job *job) {
    const pipeline *p = job->pipeline;
    ptrdiff_t pixels = STRIP_FLOATS;
    for (ptrdiff_t i = 0; i < p->count; i++) pixels = smaller(pixels, STRIP_FLOATS / stage_channels(p->stages + i));
    return round_up(pixels ? pixels : 1, takes_whole_lines(p) ? TILE_LINES * job->width : SPAN_PIXELS);
}

ptrdiff_t count_strips(const pipeline_job *job) {
    const ptrdiff_t pixels = strip_pixels(job);
    return job->batch * (round_up(job->height * job->width, pixels) / pixels);
}

/* What a stage reads, from the strip's first pixel on. */
static pixel_source source_of(const pipeline_job *job, strip s, float *const results[], ptrdiff_t read) {
    const pipeline *p = job->pipeline;
    if (read < p->count) return (pixel_source){results[read], stage_channels(p->stages + read), false};
    pixel_source source = job->tensors[read - p->count];
    source.x += (source.pooled ? s.image : s.image * job->height * job->width + s.first) * source.channels;
    return source;
}

/* Each of these two is false if memory ran out. */
static bool convolve(const pipeline_job *job, const pipeline_stage *stage, strip s, float *const results[], float *y) {
    const conv_layer *l = &stage->conv.layer;
    const ptrdiff_t line = s.first / job->width, above = smaller(l->top, line);
    const ptrdiff_t height = above + s.lines + smaller(l->bottom, job->height - line - s.lines);
    const float *x = source_of(job, s, results, stage->reads[0]).x - above * s.width * l->inputs;
    conv_job part = {.layer = l,
                     .batch = 1,
                     .height = height,
                     .width = s.width,
                     .out_height = s.lines,
                     .out_width = s.width,
                     .top = l->top - above,
                     .left = l->left,
                     .x_plane = height * s.width,
                     .part_count = 1,
                     .parts = {{x, l->inputs}},
                     .residual = stage->read_count > 1 ? source_of(job, s, results, stage->reads[1]).x : NULL,
                     .y = y};
    part.queue.count = stage->conv.kernel->blocks(&part);
    stage->conv.kernel->work(&part);
    return !part.queue.out_of_memory;
}

static bool compute(const pipeline_job *job, const pipeline_stage *stage, strip s, float *const results[], float *y) {
    pixelwise_job part = {.program = &stage->program, .batch = 1, .pixels = s.lines * s.width, .y = y};
    for (ptrdiff_t i = 0; i < stage->read_count; i++) part.sources[i] = source_of(job, s, results, stage->reads[i]);
    part.queue.count = job->pipeline->pixelwise->blocks(&part);
    job->pipeline->pixelwise->work(&part);
    return !part.queue.out_of_memory;
}

static bool run_strip(const pipeline_job *job, ptrdiff_t most_pixels, ptrdiff_t block, float *const results[]) {
    const pipeline *p = job->pipeline;
    const ptrdiff_t area = job->height * job->width, each = job->queue.count / job->batch;
    const ptrdiff_t first = block % each * most_pixels, pixels = smaller(most_pixels, area - first);
    const ptrdiff_t width = takes_whole_lines(p) ? job->width : pixels;
    const strip s = {block / each, first, pixels / width, width};
    for (ptrdiff_t i = 0; i < p->count; i++) {
        const pipeline_stage *stage = p->stages + i;
        float *y = i + 1 < p->count ? results[i] : job->y + (s.image * area + first) * stage_channels(stage);
        if (!(stage->conv.kernel ? convolve : compute)(job, stage, s, results, y)) return false;
    }
    return true;
}

void work_on_strips(void *untyped) {
    pipeline_job *job = untyped;
    const pipeline *p = job->pipeline;
    ptrdiff_t block = take_block(&job->queue), starts[MOST_STAGES] = {0};
    if (block < 0) return;
    const ptrdiff_t pixels = strip_pixels(job);
    for (ptrdiff_t i = 1; i < p->count; i++)
        starts[i] = starts[i - 1] + round_up(pixels * stage_channels(p->stages + i - 1), LINE);
    float *scratch = os_allocate_aligned((size_t)(starts[p->count - 1] + 1) * sizeof(float)), *results[MOST_STAGES];
    for (ptrdiff_t i = 0; scratch && i < p->count; i++) results[i] = scratch + starts[i];
    while (scratch && block >= 0 && run_strip(job, pixels, block, results)) block = take_block(&job->queue);
    if (block >= 0) __atomic_store_n(&job->queue.out_of_memory, true, __ATOMIC_RELAXED);
    os_free_aligned(scratch);
}
