#include "turns.h"

#include <string.h>

#include "os.h"
#include "vectors/common.h"

enum { KEPT = 2 };

typedef struct {
    ptrdiff_t first, count;
} lines;

static ptrdiff_t lag_of(const conv_chain *chain, ptrdiff_t link) {
    return link + (chain->image_multiple > 0);
}

ptrdiff_t last_lag(const conv_chain *chain) {
    return lag_of(chain, chain->count - 1);
}

ptrdiff_t turns_per_image(const chain_job *job, ptrdiff_t length) {
    return 1 + (job->height + last_lag(job->chain) - TILE_LINES + length - 1) / length;
}

/* The first turn ends with the first row of tiles, which the image's top may cut. */
static ptrdiff_t first_line(const sweep *s, ptrdiff_t turn, ptrdiff_t link) {
    return (turn - 1) * s->lines + TILE_LINES - lag_of(s->job->chain, link);
}

/* Those of these lines that lie in an image, or in a border around it. */
static lines within(ptrdiff_t first, ptrdiff_t end, ptrdiff_t height, ptrdiff_t border) {
    first = smaller(first < -border ? -border : first, height + border);
    return (lines){first, smaller(end < first ? first : end, height + border) - first};
}

static lines lines_of(const sweep *s, ptrdiff_t link) {
    const ptrdiff_t first = first_line(s, s->turn, link);
    return within(first, first + s->lines, s->job->height, 0);
}

static bool has_window(const conv_chain *chain, ptrdiff_t link) {
    return link < chain->count ? link || chain->image_multiple : chain->restore != NULL;
}

/* The pixels that a layer's window holds beyond each edge of its input. */
static ptrdiff_t border_of(const conv_chain *chain, ptrdiff_t link) {
    return !link && chain->repeats;
}

static ptrdiff_t window_width(const sweep *s, ptrdiff_t link) {
    return s->job->width + 2 * border_of(s->job->chain, link);
}

static ptrdiff_t line_floats(const sweep *s, ptrdiff_t link) {
    return window_width(s, link) * s->job->chain->links[link].layer.inputs;
}

static ptrdiff_t window_floats(const sweep *s, ptrdiff_t link) {
    const conv_chain *chain = s->job->chain;
    if (!has_window(chain, link)) return 0;
    if (link == chain->count) return s->lines * s->job->width * chain->links[link - 1].layer.outputs;
    return (KEPT + s->turns_held * s->lines) * line_floats(s, link);
}

static void lack_memory(chain_job *job) {
    __atomic_store_n(&job->out_of_memory, true, __ATOMIC_RELAXED);
}

bool open_windows(sweep *s) {
    const ptrdiff_t count = s->job->chain->count;
    ptrdiff_t floats = 1;
    for (ptrdiff_t link = 0; link <= count; link++) floats += window_floats(s, link);
    if (!(s->windows[0] = os_allocate_aligned((size_t)floats * sizeof(float)))) return lack_memory(s->job), false;
    for (ptrdiff_t link = 0; link < count; link++) s->windows[link + 1] = s->windows[link] + window_floats(s, link);
    return true;
}

void close_windows(sweep *s) {
    os_free_aligned(s->windows[0]);
}

/* Where a line of a layer's input lies in its window. */
static float *held(const sweep *s, ptrdiff_t link, ptrdiff_t line) {
    const ptrdiff_t top = first_line(s, s->turn - s->turn % s->turns_held, link) - 1;
    return s->windows[link] + (line - top) * line_floats(s, link);
}

static const float *input_line(const sweep *s, ptrdiff_t link, ptrdiff_t line) {
    const chain_job *job = s->job;
    if (has_window(job->chain, link)) return held(s, link, line);
    const ptrdiff_t pixel = job->chain->links[0].layer.reads_planes ? 1 : job->x_channels;
    return job->x + (s->image * job->x_height * job->x_channels + line * pixel) * job->x_width;
}

static void keep_lines(const sweep *s, ptrdiff_t link) {
    const ptrdiff_t line = line_floats(s, link);
    if (s->turn && s->turn % s->turns_held == 0)
        memcpy(s->windows[link], s->windows[link] + s->turns_held * s->lines * line,
               (size_t)(KEPT * line) * sizeof(float));
}

static void run_kernel(const sweep *s, void (*work)(void *), void *job, block_queue *queue, ptrdiff_t blocks) {
    queue->count = blocks;
    if (s->team && blocks)
        s->team->run(s->team->context, work, job, blocks);
    else
        work(job);
    if (queue->out_of_memory) lack_memory(s->job);
}

static void unshuffle_lines(const sweep *s) {
    const chain_job *job = s->job;
    const conv_chain *chain = job->chain;
    const ptrdiff_t border = border_of(chain, 0), first = first_line(s, s->turn, -1);
    const lines out = within(s->turn ? first : -border, first + s->lines, job->height, border);
    keep_lines(s, 0);
    if (!out.count) return;
    unshuffle_job part = {.channels = job->x_channels,
                          .height = job->x_height,
                          .width = job->x_width,
                          .top = out.first,
                          .lines = out.count,
                          .left = -border,
                          .columns = window_width(s, 0),
                          .stretch = chain->stretch,
                          .shift = chain->shift,
                          .image = job->x + s->image * job->x_channels * job->x_height * job->x_width,
                          .y = held(s, 0, out.first)};
    run_kernel(s, chain->unshuffle->work, &part, &part.queue, chain->unshuffle->blocks(&part));
}

static void restore_lines(const sweep *s, lines out) {
    chain_job *job = s->job;
    const conv_layer *l = &job->chain->links[job->chain->count - 1].layer;
    const ptrdiff_t f = l->shuffle, channels = l->outputs / (f * f) - 1;
    const ptrdiff_t at = s->image * channels * job->image_height * job->image_width;
    const lines kept = within(out.first * f, (out.first + out.count) * f, job->image_height, 0);
    restore_job part = {.batch = 1,
                        .channels = channels,
                        .height = job->image_height,
                        .width = job->image_width,
                        .top = kept.first,
                        .lines = kept.count,
                        .changes_line = job->width * f,
                        .changes_plane = s->lines * f * job->width * f,
                        .scale = job->chain->scale,
                        .image = job->image + at,
                        .changes = s->windows[job->chain->count],
                        .y = job->y + at};
    run_kernel(s, job->chain->restore->work, &part, &part.queue, job->chain->restore->blocks(&part));
}

static void run_link(const sweep *s, ptrdiff_t index) {
    chain_job *job = s->job;
    const chain_link *link = job->chain->links + index;
    const conv_layer *l = &link->layer;
    const bool last = index + 1 == job->chain->count, windowed = has_window(job->chain, index);
    const lines out = lines_of(s, index);
    if (!last) keep_lines(s, index + 1);
    if (!out.count) return;

    const ptrdiff_t spread = l->spread, f = l->shuffle, channels = l->outputs / (spread * spread);
    const ptrdiff_t top = out.first / spread * l->stride - l->top;
    const ptrdiff_t span = (out.count / spread - 1) * l->stride + (l->size - 1) * l->dilation + 1;
    const ptrdiff_t border = border_of(job->chain, index);
    const lines in = within(top, top + span, windowed ? job->height : job->x_height, border);
    const ptrdiff_t at = (s->image * job->height + out.first) * job->width * channels;
    conv_job part = {.layer = l,
                     .batch = 1,
                     .height = in.count,
                     .width = windowed ? window_width(s, index) : job->x_width,
                     .out_height = out.count / spread,
                     .out_width = job->width / spread,
                     .top = in.first - top,
                     .left = l->left - border,
                     .x_plane = job->x_height * job->x_width,
                     .part_count = 1,
                     .parts = {{input_line(s, index, in.first), l->inputs}}};
    if (link->skip) part.residual = input_line(s, index + 1 - link->skip, out.first);
    if (!index && job->residual) part.residual = job->residual + at;
    part.y_plane = (job->chain->restore ? s->lines : job->height) * f * job->width * f;
    if (!last)
        part.y = held(s, index + 1, out.first);
    else if (job->chain->restore)
        part.y = s->windows[index + 1];
    else
        part.y = job->y + (f ? (s->image * job->height * channels + out.first * f * f) * job->width : at);
    run_kernel(s, link->kernel->work, &part, &part.queue, link->kernel->blocks(&part));
    if (last && job->chain->restore) restore_lines(s, out);
}

void run_turn(const sweep *s, ptrdiff_t links) {
    if (s->job->chain->image_multiple) unshuffle_lines(s);
    for (ptrdiff_t link = 0; link < links; link++) run_link(s, link);
}
