/* Convolution as a matrix product in BF16 on AMX. Its input, bias, residual and output stay in FP32.
 *
 * A block is a rectangle of the result. What its filters see is rounded once, into a stage with the padding written
 * out. There a line of taps is one run of numbers, a fixed step from the next pixel's, so tiles load in place. */
#include "conv_pixels.h"
#include "fetch.h"
#include "vectors/amx.h"
#include "worker.h"

enum { LINES = 4 }; /* of a block, which is STRIP pixels wide */

typedef struct {
    ptrdiff_t taps, depth; /* of a run, which dilation cuts to one tap; its depth is padded */
    ptrdiff_t steps;       /* of DEPTH numbers, in all the runs of a filter */
    ptrdiff_t gap, pitch;  /* the staged lines from one line of taps to the next, and the numbers in one */
} layout;

static ptrdiff_t staged_pixels(const conv_layer *l, ptrdiff_t columns) {
    return (columns - 1) * l->stride + (l->size - 1) * l->dilation + 1;
}

static layout layout_of(const conv_layer *l) {
    const ptrdiff_t taps = l->dilation == 1 ? l->size : 1, depth = round_up(taps * l->inputs, DEPTH);
    const ptrdiff_t pitch = round_up(staged_pixels(l, STRIP) * l->inputs, DEPTH) + DEPTH;
    return (layout){taps, depth, l->size * l->size / taps * depth / DEPTH,
                    smaller(l->dilation, (LINES - 1) * l->stride + 1), pitch};
}

static ptrdiff_t staged_lines(const conv_layer *l, layout at, ptrdiff_t lines) {
    return (lines - 1) * l->stride + (l->size - 1) * at.gap + 1;
}

/* The packed layer is its bias, then for each TILE outputs a tile for each step. */
static bool pack(conv_layer *l, const float *weight, const float *bias) {
    const layout at = layout_of(l);
    const ptrdiff_t padded = round_up(l->outputs, TILE), area = l->size * l->size;
    if (!(l->packed = new_zeros(padded * (1 + at.steps * DEPTH / 2)))) return false;
    memcpy(l->packed, bias, (size_t)l->outputs * sizeof(float));
    pairs *out = (pairs *)(l->packed + padded);
    for (ptrdiff_t o = 0; o < l->outputs; o += TILE)
        for (ptrdiff_t tap = 0; tap < area; tap += at.taps)
            for (ptrdiff_t k = 0; k < at.depth; k += 2) {
                vec rows[2] = {{0}, {0}};
                for (ptrdiff_t i = k; i < smaller(k + 2, at.taps * l->inputs); i++)
                    for (ptrdiff_t lane = 0; lane < smaller(TILE, l->outputs - o); lane++)
                        rows[i - k][lane] =
                            weight[((o + lane) * l->inputs + i % l->inputs) * area + tap + i / l->inputs];
                *out++ = to_pairs(rows[0], rows[1]);
            }
    return true;
}

typedef struct {
    place first;
    ptrdiff_t lines, columns;
} rectangle;

static ptrdiff_t blocks_in(ptrdiff_t length, ptrdiff_t side) {
    return round_up(length, side) / side;
}

static ptrdiff_t blocks(const conv_job *job) {
    return job->batch * blocks_in(job->out_height, LINES) * blocks_in(job->out_width, STRIP);
}

static rectangle rectangle_of(const conv_job *job, ptrdiff_t block) {
    const ptrdiff_t across = blocks_in(job->out_width, STRIP), down = blocks_in(job->out_height, LINES);
    const place p = {block / across / down, block / across % down * LINES, block % across * STRIP};
    return (rectangle){p, smaller(LINES, job->out_height - p.y), smaller(STRIP, job->out_width - p.x)};
}

/* The line of the input that a staged line holds. It may lie in the padding. */
INLINE ptrdiff_t source_line(const conv_job *job, layout at, rectangle r, ptrdiff_t line) {
    const conv_layer *l = job->layer;
    const ptrdiff_t skipped = l->dilation > at.gap ? line / at.gap * (l->dilation - at.gap) : 0;
    return r.first.y * l->stride - job->top + line + skipped;
}

/* `count` pixels of an image, from pixel `from` on. It may write up to DEPTH numbers beyond them. */
INLINE void stage_pixels(const conv_job *job, ptrdiff_t image, ptrdiff_t from, ptrdiff_t count, bf16 *out) {
    const ptrdiff_t inputs = job->layer->inputs, area = job->x_plane, first = image * area + from;
    if (job->layer->reads_planes)
        for (ptrdiff_t i = 0; i < count * inputs; i++)
            to_bf16(job->parts[0].x + (image * inputs + i % inputs) * area + from + i / inputs, 1, out + i);
    else if (job->part_count == 1)
        to_bf16(job->parts[0].x + first * inputs, count * inputs, out);
    else
        for (ptrdiff_t pixel = first; pixel < first + count; pixel++)
            for (const conv_part *part = job->parts; part < job->parts + job->part_count; out += part++->channels)
                to_bf16(part->x + pixel * part->channels, part->channels, out);
}

/* Every line is written to its end: a run's padding meets weights of zero, which would still pass on a stray NaN. */
APART void stage_block(const conv_job *job, layout at, rectangle r, bf16 *stage) {
    const conv_layer *l = job->layer;
    const ptrdiff_t inputs = l->inputs, left = r.first.x * l->stride - job->left, before = left < 0 ? -left : 0;
    const ptrdiff_t pixels = smaller(staged_pixels(l, r.columns), job->width - left) - before;
    for (ptrdiff_t line = 0; line < staged_lines(l, at, r.lines); line++, stage += at.pitch) {
        const ptrdiff_t y = source_line(job, at, r, line), from = y * job->width + left + before;
        ptrdiff_t done = 0;
        if (y >= 0 && y < job->height && pixels > 0) {
            done = (before + pixels) * inputs;
            if (before) memset(stage, 0, (size_t)(before * inputs) * sizeof(bf16));
            stage_pixels(job, r.first.image, from, pixels, stage + before * inputs);
        }
        memset(stage + done, 0, (size_t)(at.pitch - done) * sizeof(bf16));
    }
}

/* What a block will read and write. */
APART void list_runs(const conv_job *job, layout at, rectangle r, fetch_list *wanted) {
    const conv_layer *l = job->layer;
    const ptrdiff_t left = r.first.image * job->x_plane + r.first.x * l->stride - job->left, width = output_step(l);
    wanted->count = wanted->floats = wanted->next = 0;
    for (ptrdiff_t line = 0; !l->reads_planes && line < staged_lines(l, at, r.lines); line++)
        for (const conv_part *part = job->parts; part < job->parts + job->part_count; part++)
            list_run(wanted, part->x, (left + source_line(job, at, r, line) * job->width) * part->channels,
                     staged_pixels(l, r.columns) * part->channels);
    const ptrdiff_t first = output_offset(job, r.first, 0);
    for (ptrdiff_t line = 0; !l->shuffle && line < r.lines * l->spread; line++) {
        list_run(wanted, job->residual, first + line * job->out_width * width, r.columns * width);
        list_run(wanted, job->y, first + line * job->out_width * width, r.columns * width);
    }
}

/* Up to STRIP pixels of one line, and up to STRIP of their outputs. */
typedef struct {
    place where;
    ptrdiff_t count, first;
    float *sums;
} group;

APART void finish_group(const conv_job *job, group g) {
    const conv_layer *l = job->layer;
    const ptrdiff_t right = output_step(l);
    for (ptrdiff_t o = g.first; o < smaller(g.first + STRIP, l->outputs); o += TILE, g.sums += STRIP * TILE) {
        ptrdiff_t i = 0;
        for (const ptrdiff_t at = output_offset(job, g.where, o); is_quick(l, o) && i + 8 <= g.count; i += 8) {
            vec sums[8];
            UNROLLED for (int j = 0; j < 8; j++) sums[j] = VEC(g.sums + (i + j) * TILE);
            store_quickly(job, at + i * right, right, o, sums, 8);
        }
        const place rest = {g.where.image, g.where.y, g.where.x + i};
        if (i < g.count) store_run(job, rest, 1, o, &VEC(g.sums + i * TILE), g.count - i);
    }
}

/* Leaves a group's sums in the tiles. `wide` must be a constant. */
INLINE void multiply_group(bool wide, const conv_layer *l, layout at, const bf16 *a, const bf16_pair *b,
                           fetch_list *wanted) {
    const ptrdiff_t step = l->stride * l->inputs, words = TILE * TILE;
    zero_tile_sums(wide);
    for (ptrdiff_t y = 0; y < l->size; y++)
        for (ptrdiff_t x = 0; x < l->size; x += at.taps) {
            const bf16 *run = a + y * at.gap * at.pitch + x * l->dilation * l->inputs;
            for (ptrdiff_t k = 0; k < at.depth; k += DEPTH, b += words) {
                add_tile_products(wide, run + k, step, b, b + at.steps * words);
                fetch_listed(wanted);
            }
        }
}

static void product_block(const conv_job *job, layout at, rectangle r, rectangle coming, float *scratch) {
    const conv_layer *l = job->layer;
    const ptrdiff_t padded = round_up(l->outputs, TILE);
    bf16 *stage = (bf16 *)(scratch + STRIP * STRIP);
    stage_block(job, at, r, stage);
    finish_stores();

    fetch_list wanted;
    list_runs(job, at, coming, &wanted);
    wanted.each = round_up(wanted.floats / (blocks_in(padded, STRIP) * r.lines * at.steps) + 1, LINE);

    group last = {.count = 0};
    for (ptrdiff_t o = 0; o < padded; o += STRIP)
        for (ptrdiff_t y = 0; y < r.lines; y++) {
            const bf16 *a = stage + y * l->stride * at.pitch;
            const bf16_pair *b = (const bf16_pair *)l->packed + padded + o * at.steps * TILE;
            const bool wide = o + TILE < padded;
            if (wide)
                multiply_group(true, l, at, a, b, &wanted);
            else
                multiply_group(false, l, at, a, b, &wanted);
            if (last.count) finish_group(job, last); /* while the tiles multiply */
            store_tile_sums(wide, scratch);
            last = (group){{r.first.image, r.first.y + y, r.first.x}, r.columns, o, scratch};
        }
    finish_group(job, last);
}

/* Takes each block one turn early, so as to know what to fetch. */
static void product_blocks(const void *untyped, ptrdiff_t block, float *scratch) {
    conv_job *job = (conv_job *)untyped;
    const layout at = layout_of(job->layer);
    claim_tiles();
    for (ptrdiff_t next; block >= 0; block = next) {
        next = take_block(&job->queue);
        product_block(job, at, rectangle_of(job, block), rectangle_of(job, next < 0 ? block : next), scratch);
    }
    release_tiles();
}

static void work(void *untyped) {
    conv_job *job = untyped;
    const layout at = layout_of(job->layer);
    work_through(&job->queue, STRIP * STRIP + staged_lines(job->layer, at, LINES) * at.pitch / 2, product_blocks, job);
}

const conv_kernel OF_PATH(conv) = {pack, blocks, work, NULL};
