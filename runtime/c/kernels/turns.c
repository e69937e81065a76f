/* In a turn, each layer computes LINES lines, one line behind the layer before, whose last two lines it also needs.
 * Each thread takes a band of consecutive turns, and computes the lines above it again. The turns lie on one grid, so
 * the result does not depend on the bands. */
#include "chain.h"

#include <stdlib.h>
#include <string.h>

#include "worker.h"

enum { LINES = 4, KEPT = 2 };
enum { LAP = 2, HELD = KEPT + LAP * LINES }; /* the kept lines go back to the start of a window every LAP turns */

typedef struct {
    ptrdiff_t first, count;
} lines;

/* One thread's place in the job. Window i holds the input of layer i; the one after the last holds the changes. */
typedef struct {
    chain_job *job;
    float *windows[MOST_LINKS + 1];
    ptrdiff_t image, turn;
} walk;

static ptrdiff_t lag_of(const conv_chain *chain, ptrdiff_t link) {
    return link + (chain->fold > 0);
}

static ptrdiff_t turns_per_image(const chain_job *job) {
    return round_up(job->height + lag_of(job->chain, job->chain->count - 1), LINES) / LINES;
}

ptrdiff_t chain_turns(const chain_job *job) {
    return job->batch * turns_per_image(job);
}

static lines within(ptrdiff_t first, ptrdiff_t end, ptrdiff_t height) {
    first = smaller(first < 0 ? 0 : first, height);
    return (lines){first, smaller(end < first ? first : end, height) - first};
}

static lines lines_of(const walk *w, ptrdiff_t link) {
    const ptrdiff_t first = w->turn * LINES - lag_of(w->job->chain, link);
    return within(first, first + LINES, w->job->height);
}

static bool has_window(const conv_chain *chain, ptrdiff_t link) {
    return link < chain->count ? link || chain->fold : chain->restore != NULL;
}

static ptrdiff_t window_floats(const chain_job *job, ptrdiff_t link) {
    const chain_link *links = job->chain->links;
    if (!has_window(job->chain, link)) return 0;
    return job->width *
           (link < job->chain->count ? HELD * links[link].layer.inputs : LINES * links[link - 1].layer.outputs);
}

/* Where a line of a layer's input lies in its window. */
static float *held(const walk *w, ptrdiff_t link, ptrdiff_t line) {
    const ptrdiff_t top = w->turn / LAP * LAP * LINES - lag_of(w->job->chain, link) - 1;
    return w->windows[link] + (line - top) * w->job->width * w->job->chain->links[link].layer.inputs;
}

static const float *input_line(const walk *w, ptrdiff_t link, ptrdiff_t line) {
    const chain_job *job = w->job;
    if (has_window(job->chain, link)) return held(w, link, line);
    const ptrdiff_t pixel = job->chain->links[0].layer.reads_planes ? 1 : job->x_channels;
    return job->x + (w->image * job->x_height * job->x_channels + line * pixel) * job->x_width;
}

static void keep_lines(const walk *w, ptrdiff_t link) {
    const ptrdiff_t line = window_floats(w->job, link) / HELD;
    if (w->turn % LAP == 0)
        memcpy(w->windows[link], w->windows[link] + LAP * LINES * line, (size_t)(KEPT * line) * sizeof(float));
}

static void fold_line(const walk *w, ptrdiff_t line, float *out) {
    const chain_job *job = w->job;
    const ptrdiff_t width = job->x_width, whole = width / 2 / 2 * 2;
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

/* Runs a kernel on this thread alone. */
static void run_here(chain_job *whole, void (*work)(void *), void *job, block_queue *queue, ptrdiff_t blocks) {
    queue->count = blocks;
    work(job);
    if (queue->out_of_memory) __atomic_store_n(&whole->queue.out_of_memory, true, __ATOMIC_RELAXED);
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
                        .changes_plane = LINES * f * job->width * f,
                        .scale = job->chain->scale,
                        .image = job->image + at,
                        .changes = w->windows[job->chain->count],
                        .y = job->y + at};
    run_here(job, job->chain->restore->work, &part, &part.queue, job->chain->restore->blocks(&part));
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
    part.y_plane = (job->chain->restore ? LINES : job->height) * f * job->width * f;
    if (!last)
        part.y = held(w, index + 1, out.first);
    else if (job->chain->restore)
        part.y = w->windows[index + 1];
    else
        part.y = job->y + (f ? (w->image * job->height * channels + out.first * f * f) * job->width : at);
    run_here(job, link->kernel->work, &part, &part.queue, link->kernel->blocks(&part));
    if (last && job->chain->restore) restore_lines(w, out);
}

/* The fold, if there is one, and the first `links` layers. */
static void run_turn(const walk *w, ptrdiff_t links) {
    if (w->job->chain->fold) {
        const lines out = lines_of(w, -1);
        keep_lines(w, 0);
        for (ptrdiff_t line = out.first; line < out.first + out.count; line++) fold_line(w, line, held(w, 0, line));
    }
    for (ptrdiff_t link = 0; link < links; link++) run_link(w, link);
}

/* The next turn of a thread's band, or -1. onnxruntime does not say how many threads it has, so the first takes all
 * the turns, and one that has none takes half of the longest band, if that is worth its start. */
static ptrdiff_t take_turn(chain_job *job, band *own) {
    pthread_mutex_lock(&job->lock);
    if (own->next == own->end) {
        band *longest = own;
        for (band *other = job->bands; other < job->bands + job->threads; other++)
            if (other->end - other->next > longest->end - longest->next) longest = other;
        const ptrdiff_t taken = (longest->end - longest->next + 1 - job->chain->count / 2) / 2;
        if (taken > 0) *own = (band){longest->end - taken, longest->end}, longest->end -= taken;
    }
    const ptrdiff_t turn = own->next < own->end ? own->next++ : -1;
    pthread_mutex_unlock(&job->lock);
    return turn;
}

void chain_work(void *untyped) {
    chain_job *job = untyped;
    const conv_chain *chain = job->chain;
    pthread_mutex_lock(&job->lock);
    band *own = job->bands + job->threads++;
    if (own == job->bands) own->end = chain_turns(job);
    pthread_mutex_unlock(&job->lock);
    ptrdiff_t turn = take_turn(job, own), floats = 0;
    if (turn < 0) return;

    for (ptrdiff_t link = 0; link <= chain->count; link++) floats += window_floats(job, link);
    walk w = {.job = job, .windows = {new_floats(floats + 1)}};
    if (!w.windows[0]) {
        __atomic_store_n(&job->queue.out_of_memory, true, __ATOMIC_RELAXED);
        return;
    }
    for (ptrdiff_t link = 0; link < chain->count; link++)
        w.windows[link + 1] = w.windows[link] + window_floats(job, link);
    for (ptrdiff_t expected = 0; turn >= 0; expected = turn + 1, turn = take_turn(job, own)) {
        const ptrdiff_t here = turn % turns_per_image(job);
        w.image = turn / turns_per_image(job);
        for (ptrdiff_t back = turn == expected ? 0 : smaller(here, lag_of(chain, chain->count - 1)); back >= 0; back--)
            w.turn = here - back, run_turn(&w, chain->count - back);
    }
    free(w.windows[0]);
}
