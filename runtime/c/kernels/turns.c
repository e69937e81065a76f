#include "turns.h"

#include <string.h>

#include "worker.h"

enum { KEPT = 2 };

typedef struct {
    ptrdiff_t first, count;
} lines;

static ptrdiff_t lag_of(const conv_chain *chain, ptrdiff_t link) {
    return link + (chain->fold > 0);
}

ptrdiff_t last_lag(const conv_chain *chain) {
    return lag_of(chain, chain->count - 1);
}

ptrdiff_t turns_per_image(const chain_job *job, ptrdiff_t length) {
    return 1 + (job->height + last_lag(job->chain) - TILE_LINES + length - 1) / length;
}

/* The first turn ends with the first row of tiles, which the image's top may cut. */
static ptrdiff_t first_line(const walk *w, ptrdiff_t turn, ptrdiff_t link) {
    return (turn - 1) * w->lines + TILE_LINES - lag_of(w->job->chain, link);
}

static lines within(ptrdiff_t first, ptrdiff_t end, ptrdiff_t height) {
    first = smaller(first < 0 ? 0 : first, height);
    return (lines){first, smaller(end < first ? first : end, height) - first};
}

static lines lines_of(const walk *w, ptrdiff_t link) {
    const ptrdiff_t first = first_line(w, w->turn, link);
    return within(first, first + w->lines, w->job->height);
}

static bool has_window(const conv_chain *chain, ptrdiff_t link) {
    return link < chain->count ? link || chain->fold : chain->restore != NULL;
}

static ptrdiff_t window_floats(const walk *w, ptrdiff_t link) {
    const conv_chain *chain = w->job->chain;
    if (!has_window(chain, link)) return 0;
    if (link == chain->count) return w->lines * w->job->width * chain->links[link - 1].layer.outputs;
    return (KEPT + w->lap * w->lines) * w->job->width * chain->links[link].layer.inputs;
}

static void lack_memory(chain_job *job) {
    __atomic_store_n(&job->out_of_memory, true, __ATOMIC_RELAXED);
}

bool open_windows(walk *w) {
    const ptrdiff_t count = w->job->chain->count;
    ptrdiff_t floats = 1;
    for (ptrdiff_t link = 0; link <= count; link++) floats += window_floats(w, link);
    if (!(w->windows[0] = new_floats(floats))) return lack_memory(w->job), false;
    for (ptrdiff_t link = 0; link < count; link++) w->windows[link + 1] = w->windows[link] + window_floats(w, link);
    return true;
}

/* Where a line of a layer's input lies in its window. */
static float *held(const walk *w, ptrdiff_t link, ptrdiff_t line) {
    const ptrdiff_t top = first_line(w, w->turn - w->turn % w->lap, link) - 1;
    return w->windows[link] + (line - top) * w->job->width * w->job->chain->links[link].layer.inputs;
}

static const float *input_line(const walk *w, ptrdiff_t link, ptrdiff_t line) {
    const chain_job *job = w->job;
    if (has_window(job->chain, link)) return held(w, link, line);
    const ptrdiff_t pixel = job->chain->links[0].layer.reads_planes ? 1 : job->x_channels;
    return job->x + (w->image * job->x_height * job->x_channels + line * pixel) * job->x_width;
}

static void keep_lines(const walk *w, ptrdiff_t link) {
    const ptrdiff_t line = w->job->width * w->job->chain->links[link].layer.inputs;
    if (w->turn && w->turn % w->lap == 0)
        memcpy(w->windows[link], w->windows[link] + w->lap * w->lines * line, (size_t)(KEPT * line) * sizeof(float));
}

static void fold_line(const walk *w, ptrdiff_t line, float *out) {
    const chain_job *job = w->job;
    const ptrdiff_t width = job->x_width, whole = width / 4 * 2;
    const float stretch = job->chain->stretch, shift = job->chain->shift;
    for (ptrdiff_t c = 0; c < FOLDED / 4; c++, out += 4) {
        if (c >= job->x_channels) {
            for (ptrdiff_t x = 0; x < job->width; x++) _mm_storeu_ps(out + x * FOLDED, _mm_setzero_ps());
            continue;
        }
        const float *plane = job->x + (w->image * job->x_channels + c) * job->x_height * width;
        const float *upper = plane + smaller(2 * line, job->x_height - 1) * width;
        const float *lower = plane + smaller(2 * line + 1, job->x_height - 1) * width;
        for (ptrdiff_t x = 0; x < whole; x += 2) {
            const __m128 a = _mm_loadu_ps(upper + 2 * x) * stretch + shift,
                         b = _mm_loadu_ps(lower + 2 * x) * stretch + shift;
            _mm_storeu_ps(out + x * FOLDED, _mm_movelh_ps(a, b));
            _mm_storeu_ps(out + (x + 1) * FOLDED, _mm_movehl_ps(b, a));
        }
        for (ptrdiff_t x = whole; x < job->width; x++) {
            const ptrdiff_t left = smaller(2 * x, width - 1), right = smaller(2 * x + 1, width - 1);
            _mm_storeu_ps(out + x * FOLDED,
                          (__m128){upper[left], upper[right], lower[left], lower[right]} * stretch + shift);
        }
    }
}

static void run_kernel(const walk *w, void (*work)(void *), void *job, block_queue *queue, ptrdiff_t blocks) {
    queue->count = blocks;
    if (w->team && blocks)
        w->team->run(w->team->context, work, job, blocks);
    else
        work(job);
    if (queue->out_of_memory) lack_memory(w->job);
}

typedef struct {
    block_queue queue;
    const walk *w;
    ptrdiff_t first;
} fold_job;

static void fold_lines(void *untyped) {
    fold_job *job = untyped;
    for (ptrdiff_t block; (block = take_block(&job->queue)) >= 0;)
        fold_line(job->w, job->first + block, held(job->w, 0, job->first + block));
}

static void restore_lines(const walk *w, lines out) {
    chain_job *job = w->job;
    const conv_layer *l = &job->chain->links[job->chain->count - 1].layer;
    const ptrdiff_t f = l->shuffle, channels = l->outputs / (f * f) - 1;
    const ptrdiff_t at = w->image * channels * job->image_height * job->image_width;
    const lines kept = within(out.first * f, (out.first + out.count) * f, job->image_height);
    restore_job part = {.batch = 1,
                        .channels = channels,
                        .height = job->image_height,
                        .width = job->image_width,
                        .top = kept.first,
                        .lines = kept.count,
                        .changes_line = job->width * f,
                        .changes_plane = w->lines * f * job->width * f,
                        .scale = job->chain->scale,
                        .image = job->image + at,
                        .changes = w->windows[job->chain->count],
                        .y = job->y + at};
    run_kernel(w, job->chain->restore->work, &part, &part.queue, job->chain->restore->blocks(&part));
}

static void run_link(const walk *w, ptrdiff_t index) {
    chain_job *job = w->job;
    const chain_link *link = job->chain->links + index;
    const conv_layer *l = &link->layer;
    const bool last = index + 1 == job->chain->count, windowed = has_window(job->chain, index);
    const lines out = lines_of(w, index);
    if (!last) keep_lines(w, index + 1);
    if (!out.count) return;

    const ptrdiff_t s = l->spread, f = l->shuffle, channels = l->outputs / (s * s);
    const ptrdiff_t top = out.first / s * l->stride - l->top;
    const ptrdiff_t span = (out.count / s - 1) * l->stride + (l->size - 1) * l->dilation + 1;
    const lines in = within(top, top + span, windowed ? job->height : job->x_height);
    const ptrdiff_t at = (w->image * job->height + out.first) * job->width * channels;
    conv_job part = {.layer = l,
                     .batch = 1,
                     .height = in.count,
                     .width = windowed ? job->width : job->x_width,
                     .out_height = out.count / s,
                     .out_width = job->width / s,
                     .top = in.first - top,
                     .x_plane = job->x_height * job->x_width,
                     .x = input_line(w, index, in.first)};
    if (link->skip) part.residual = input_line(w, index + SKIP_ONE - link->skip, out.first);
    if (!index && job->residual) part.residual = job->residual + at;
    part.y_plane = (job->chain->restore ? w->lines : job->height) * f * job->width * f;
    if (!last)
        part.y = held(w, index + 1, out.first);
    else if (job->chain->restore)
        part.y = w->windows[index + 1];
    else
        part.y = job->y + (f ? (w->image * job->height * channels + out.first * f * f) * job->width : at);
    run_kernel(w, link->kernel->work, &part, &part.queue, link->kernel->blocks(&part));
    if (last && job->chain->restore) restore_lines(w, out);
}

void run_turn(const walk *w, ptrdiff_t links) {
    if (w->job->chain->fold) {
        const lines out = lines_of(w, -1);
        fold_job part = {.w = w, .first = out.first};
        keep_lines(w, 0);
        run_kernel(w, fold_lines, &part, &part.queue, out.count);
    }
    for (ptrdiff_t link = 0; link < links; link++) run_link(w, link);
}
