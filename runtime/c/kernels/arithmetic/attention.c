/* Pyramid attention with its windows and their blending, in one pass and without a score matrix. */
#include "attend.h"
#include "worker.h"

static void clear(const attention_job *job, ptrdiff_t first, ptrdiff_t pixels) {
    const ptrdiff_t channels = job->levels * job->value_width;
    memset(job->y + first * channels, 0, (size_t)(pixels * channels) * sizeof(float));
}

static ptrdiff_t groups_per_image(const attention_job *job) {
    return round_up(job->height * job->width, QUERIES) / QUERIES;
}

static void global_block(const void *untyped, ptrdiff_t block, float *scratch) {
    const attention_job *job = untyped;
    const ptrdiff_t area = job->height * job->width, image = block / groups_per_image(job);
    const ptrdiff_t first = block % groups_per_image(job) * QUERIES;
    group g = {.count = smaller(QUERIES, area - first)};
    for (ptrdiff_t i = 0; i < g.count; i++) g.pixels[i] = image * area + first + i, g.shares[i] = 1;
    clear(job, g.pixels[0], g.count);
    for (ptrdiff_t level = 0; level < job->levels; level++) {
        const ptrdiff_t keys = area / (job->scales[level] * job->scales[level]);
        attend(job, level, &g, job->keys[level] + image * keys * job->key_width,
               job->values[level] + image * keys * job->value_width, keys, scratch);
    }
}

static ptrdiff_t windows_along(const attention_job *job, ptrdiff_t length) {
    return length <= job->window ? 1 : round_up(length - job->window, job->stride) / job->stride + 1;
}

/* What one window gives to a cell, along one axis. A cell runs from the start of its own window to the start of the
 * next, so no two blocks write the same pixel; over its first pixels, the window before fades out. */
typedef struct {
    ptrdiff_t start, stop, key_start, key_size;
    float share, slope; /* at `start`, and its change a pixel; it never exceeds 1 */
} part;

static part part_of(const attention_job *job, ptrdiff_t length, ptrdiff_t cell, bool before) {
    const ptrdiff_t start = cell * job->stride, size = smaller(job->window, length),
                    overlap = job->window - job->stride;
    const ptrdiff_t key_start = smaller(before ? start - job->stride : start, length - size);
    const float slope = 1.f / (float)overlap;
    if (before) return (part){start, cell ? start + overlap : start, key_start, size, 1 - slope / 2, -slope};
    const ptrdiff_t stop = cell + 1 == windows_along(job, length) ? length : start + job->stride;
    return (part){start, stop, key_start, size, cell ? slope / 2 : 1, slope};
}

static float share_at(part p, ptrdiff_t position) {
    const float share = p.share + p.slope * (float)(position - p.start);
    return share < 1 ? share : 1;
}

/* Copies a window's keys or values at one scale into consecutive rows. */
static void pack(const attention_job *job, const float *map, ptrdiff_t channels, ptrdiff_t image, part ys, part xs,
                 ptrdiff_t scale, float *out) {
    const ptrdiff_t row = xs.key_size / scale * channels, top = (image * job->height + ys.key_start) / scale;
    for (ptrdiff_t y = 0; y < ys.key_size / scale; y++)
        memcpy(out + y * row, map + ((top + y) * job->width + xs.key_start) / scale * channels,
               (size_t)row * sizeof(float));
}

static ptrdiff_t most_keys(const attention_job *job) {
    return smaller(job->window, job->height) * smaller(job->window, job->width);
}

static void window_block(const void *untyped, ptrdiff_t block, float *scratch) {
    const attention_job *job = untyped;
    const ptrdiff_t rows = windows_along(job, job->height), cols = windows_along(job, job->width);
    const ptrdiff_t image = block / cols / rows, origin = image * job->height * job->width;
    float *keys = scratch + workspace_floats(job->key_width, job->value_width),
          *values = keys + most_keys(job) * job->key_width;
    group g = {.count = 0};
    for (int corner = 0; corner < 4; corner++) {
        const part ys = part_of(job, job->height, block / cols % rows, corner & 2),
                   xs = part_of(job, job->width, block % cols, corner & 1);
        if (ys.start == ys.stop || xs.start == xs.stop) continue;
        for (ptrdiff_t y = ys.start; y < ys.stop && corner == 0; y++)
            clear(job, origin + y * job->width + xs.start, xs.stop - xs.start);
        for (ptrdiff_t level = 0; level < job->levels; level++) {
            const ptrdiff_t scale = job->scales[level];
            pack(job, job->keys[level], job->key_width, image, ys, xs, scale, keys);
            pack(job, job->values[level], job->value_width, image, ys, xs, scale, values);
            ptrdiff_t count = 0;
            for (ptrdiff_t y = ys.start; y < ys.stop; y++)
                for (ptrdiff_t x = xs.start; x < xs.stop; x++) {
                    const ptrdiff_t pixel = origin + y * job->width + x;
                    if (count >= g.count || g.pixels[count] != pixel) g.loaded = NULL;
                    g.pixels[count] = pixel;
                    g.shares[count++] = share_at(ys, y) * share_at(xs, x);
                    if (count < QUERIES && (y + 1 < ys.stop || x + 1 < xs.stop)) continue;
                    g.count = count, count = 0;
                    attend(job, level, &g, keys, values, ys.key_size / scale * (xs.key_size / scale), scratch);
                }
        }
    }
}

static ptrdiff_t blocks(const attention_job *job) {
    return job->batch *
           (job->window ? windows_along(job, job->height) * windows_along(job, job->width) : groups_per_image(job));
}

static void work(void *untyped) {
    attention_job *job = untyped;
    const ptrdiff_t floats =
        workspace_floats(job->key_width, job->value_width) + most_keys(job) * (job->key_width + job->value_width);
    work_through(&job->queue, floats, job->window ? window_block : global_block, job);
}

const attention_kernel OF_PATH(attention) = {blocks, work};
