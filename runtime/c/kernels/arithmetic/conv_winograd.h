/* A 3×3 convolution by Winograd, a block of tiles at a time. `conv.c` packs its filters. */
#ifndef PNEN_CONV_WINOGRAD_H
#define PNEN_CONV_WINOGRAD_H

#include "conv_product.h"
#include "winograd.h"

/* A block's buffer stays in the L2 cache, or with AVX-512 mostly in the L1. For each vector of channels it has a slot
 * for each point and one more, and a slot has a vector for each tile, so every address in the inner loops is a
 * constant. A point's products replace the inputs of the point before, which are still in the cache. */
enum { TILES = (LANES == 16 ? 1 : 3) * ROWS, SLOT = TILES * LANES, SLOTS = (POINTS + 1) * SLOT };

/* Of the result, on which the tiles lie. */
static geometry geometry_of(const conv_job *job) {
    return (geometry){job->batch, job->out_height, job->out_width, job->layer->dilation};
}

static ptrdiff_t buffer_floats(const conv_layer *l) {
    const ptrdiff_t padded = round_up(l->outputs, PADDING);
    return round_up(l->inputs > padded ? l->inputs : padded, LANES) / LANES * SLOTS;
}

APART void transform_tiles(const conv_job *job, const tile *tiles, ptrdiff_t count, float *buffer, float *spare) {
    const geometry g = {job->batch, job->height, job->width, job->layer->dilation};
    const ptrdiff_t down = g.dilation - job->top, right = g.dilation - job->left;
    for (const conv_part *part = job->parts; part < job->parts + job->part_count; part++) {
        for (ptrdiff_t t = 0; t < count; t++)
            transform_input(&g, (tile){tiles[t].image, tiles[t].y + down, tiles[t].x + right}, part->x, part->channels,
                            spare, buffer + SLOT + t * WORDS, SLOT, SLOTS);
        buffer += part->channels / LANES * SLOTS;
    }
}

/* One point's products for up to ROWS tiles and a strip of outputs. `rows` and `vectors` must be constants: the
 * compiler drops the sums that are not stored. */
INLINE void multiply_point(int rows, int vectors, ptrdiff_t inputs, const float *a, const float *b, float *c) {
    vec sums[MOST_VECTORS][ROWS];
    for (int i = 0; i < ROWS; i++)
        for (int j = 0; j < vectors; j++) sums[j][i] = (vec){0};
    for (const float *end = a + inputs / LANES * SLOTS; a < end; a += SLOTS, b += WORDS * vectors * LANES)
        add_products(vectors, sums, a, b);
    order_sums(vectors, sums);
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < vectors; j++) VEC(c + j * SLOTS + i * LANES) = sums[j][i];
}

/* For the tiles from `first` to `end`, `rows` at a time. */
INLINE void multiply_tiles(int rows, const conv_layer *l, ptrdiff_t first, ptrdiff_t end, float *buffer,
                           fetch_rows *wanted, int tensors) {
    const ptrdiff_t inputs = round_up(l->inputs, LANES), padded = round_up(l->outputs, PADDING),
                    depth = inputs / PACKED;
    const float *filters = l->packed + padded;
    for (int p = 0, next = 0; p < POINTS; p++, buffer += SLOT, next = next + 1 < tensors ? next + 1 : 0) {
        if (rows == ROWS) fetch_some(wanted + next);
        for (ptrdiff_t o = 0; o < padded; o += STRIP) {
            UNROLLED for (int known = PADDING; known <= STRIP; known += PADDING) {
                for (ptrdiff_t t = first; smaller(STRIP, padded - o) == known && t < end; t += rows)
                    multiply_point(rows, known / LANES, inputs, buffer + SLOT + t * WORDS,
                                   filters + (o * POINTS + p * known) * depth, buffer + o / LANES * SLOTS + t * LANES);
            }
        }
    }
}

APART void multiply_points(const conv_layer *l, ptrdiff_t count, float *buffer, fetch_rows *wanted, int tensors) {
    multiply_tiles(ROWS, l, 0, count, buffer, wanted, tensors);
}

/* A narrow picture has few tiles in a row, so whole groups of ROWS would waste up to a third of the products. This
 * must come first, since the other tiles' products may replace these tiles' inputs. */
enum { FEW_ROWS = 4 };
APART void multiply_last_points(const conv_layer *l, ptrdiff_t first, ptrdiff_t end, float *buffer) {
    multiply_tiles(FEW_ROWS, l, first, end, buffer, NULL, 1);
}

/* For a layer that shuffles by 2 into planes, where each pair of lanes is two pixels side by side. */
APART void store_pairs(const conv_job *job, place p, ptrdiff_t first, vec sums[4][4]) {
    const conv_layer *l = job->layer;
    const ptrdiff_t row = 2 * job->out_width, area = job->y_plane / 4, lanes = smaller(LANES, l->outputs - first);
    float *planes = job->y + (p.image * l->outputs + first) * area + 2 * p.y * row + 2 * p.x;
    const vec bias = VEC(l->packed + first);
    UNROLLED for (int i = 0; i < 16; i++) sums[i / 4][i % 4] += bias;
    for (ptrdiff_t c = 0; c < lanes; c += 4, planes += 4 * area)
        UNROLLED for (int i = 0; i < 4; i++) UNROLLED for (int j = 0; j < 4; j += 2) {
            const quad left = QUAD((float *)&sums[i][j] + c), right = QUAD((float *)&sums[i][j + 1] + c);
            QUAD(planes + 2 * i * row + 2 * j) = low_halves(left, right);
            QUAD(planes + (2 * i + 1) * row + 2 * j) = high_halves(left, right);
        }
}

APART void finish_slowly(const conv_job *job, tile t, bool inside, const float *products, ptrdiff_t first) {
    const conv_layer *l = job->layer;
    const ptrdiff_t d = l->dilation;
    const place p = {t.image, t.y, t.x};
    vec out[4][4];
    transform_output(products, SLOT, out);
    if (inside && !l->shuffle) {
        const ptrdiff_t down = d * job->out_width * l->outputs;
        store_vectors(job, (pixel_grid){output_offset(job, p, first), 4, 4, down, d * output_step(l)}, first, out[0]);
        return;
    }
    if (inside && l->shuffle == 2 && d == 1 && !job->residual && l->activation == LINEAR) {
        store_pairs(job, p, first, out);
        return;
    }
    store_tile(job, p, d, first, out);
}

APART void finish_tile(const conv_job *job, tile t, const float *products) {
    const conv_layer *l = job->layer;
    const ptrdiff_t d = l->dilation, right = d * output_step(l), down = d * job->out_width * l->outputs;
    const bool inside = t.y + 3 * d < job->out_height && t.x + 3 * d < job->out_width;
    for (ptrdiff_t o = 0; o < l->outputs; o += LANES, products += SLOTS) {
        if (!inside || !is_quick(l, o)) {
            finish_slowly(job, t, inside, products, o);
            continue;
        }
        const ptrdiff_t at = output_offset(job, (place){t.image, t.y, t.x}, o);
        vec out[4][4];
        transform_output(products, SLOT, out);
        UNROLLED for (int i = 0; i < 4; i++) store_quickly(job, at + i * down, right, o, out[i], 4);
    }
}

static void winograd_block(const conv_job *job, ptrdiff_t block, ptrdiff_t next, float *buffer) {
    const conv_layer *l = job->layer;
    const geometry g = geometry_of(job);
    const ptrdiff_t count = smaller(TILES, tile_count(&g) - block * TILES);
    tile tiles[TILES] = {tile_at(&g, block * TILES)};
    for (ptrdiff_t t = 1; t < TILES; t++)
        tiles[t] = t < count ? next_tile(&g, tiles[t - 1], block * TILES + t) : tiles[t - 1];
    const ptrdiff_t covered = count < FEW_ROWS ? FEW_ROWS : round_up(count, 2); /* by groups of the two sizes */
    const ptrdiff_t few = covered % ROWS == 2 ? 2 * FEW_ROWS : covered % ROWS;
    transform_tiles(job, tiles, covered, buffer, buffer + buffer_floats(l));

    /* What this block's output transform and the next block's input transform will touch, unless a row ends. */
    const tile coming = tile_at(&g, (next < 0 ? block : next) * TILES);
    const int tensors = 2 + (int)job->part_count;
    const ptrdiff_t turns = POINTS / tensors, row = g.dilation * g.width, run = 4 * TILES, out = l->outputs;
    const ptrdiff_t read = (coming.image * job->height + coming.y + 2 * g.dilation - job->top) * job->width + coming.x;
    const ptrdiff_t written = (tiles[0].image * g.height + tiles[0].y) * g.width + tiles[0].x;
    const bool in_place = !l->shuffle && l->spread == 1;
    fetch_rows wanted[2 + MOST_PARTS];
    for (ptrdiff_t i = 0; i < job->part_count; i++) {
        const ptrdiff_t in = job->parts[i].channels;
        wanted[i] = rows_to_fetch(job->parts[i].x, read * in, run * in, g.dilation * job->width * in, turns);
    }
    wanted[tensors - 2] = rows_to_fetch(in_place ? job->y : NULL, written * out, run * out, row * out, turns);
    wanted[tensors - 1] = rows_to_fetch(in_place ? job->residual : NULL, written * out, run * out, row * out, turns);
    if (few) multiply_last_points(l, covered - few, covered, buffer);
    if (few < covered) multiply_points(l, covered - few, buffer, wanted, tensors);
    for (ptrdiff_t t = 0; t < count; t++) finish_tile(job, tiles[t], buffer + t * LANES);
}

/* Takes each block one turn early, so as to know what to fetch. */
static void winograd_blocks(const void *untyped, ptrdiff_t block, float *scratch) {
    conv_job *job = (conv_job *)untyped;
    for (ptrdiff_t next; block >= 0; block = next) winograd_block(job, block, next = take_block(&job->queue), scratch);
}

#endif
