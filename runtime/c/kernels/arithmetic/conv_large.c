/* A convolution of 13×13 to 18×18 by Winograd, in FP32: 81 products for a pixel where 17×17 has 289.
 *
 * Tap a + SPACING·b of each axis, for b from 0 to 2, belongs to piece a. So the filter is the sum of SPACING² pieces of
 * 3×3, each dilated by SPACING and shifted by its a. A shifted tile is another tile, so all the pieces share one grid
 * of transformed tiles, and at each of Winograd's points they form a plain convolution over that grid. */
#include <string.h>

#include "conv_pixels.h"
#include "conv_strips.h"
#include "winograd.h"
#include "worker.h"

enum { SPACING = ROWS, PIECES = SPACING * SPACING, SMALLEST = 2 * SPACING + 1, LARGEST = 3 * SPACING };
/* A block is a square of pixels. It has PIECES interleaved tiles, and reads GRID×GRID. */
enum { SIDE = 4 * SPACING, GRID = 2 * SPACING - 1 };
/* The floats of one point and one vector of channels. */
enum { GRID_FLOATS = GRID * GRID * LANES, SUM_FLOATS = PIECES * LANES };

static bool takes(const conv_layer *l) {
    const bool plain = l->stride == 1 && l->dilation == 1 && !l->reads_planes;
    return plain && l->size >= SMALLEST && l->size <= LARGEST && l->inputs >= LANES;
}

/* The packed layer is its bias, then a matrix for each strip of outputs. Its rows are the points, each with all the
 * pieces, each with all the inputs. */
static bool pack(conv_layer *l, const float *weight, const float *bias) {
    const ptrdiff_t padded = round_up(l->outputs, PADDING), rows = round_up(l->inputs, LANES), size = l->size;
    if (!(l->packed = new_zeros(padded * (1 + POINTS * PIECES * rows)))) return false;
    memcpy(l->packed, bias, (size_t)l->outputs * sizeof(float));
    for (ptrdiff_t piece = 0; piece < PIECES; piece++)
        for (ptrdiff_t i = 0; i < l->inputs; i++)
            for (ptrdiff_t o = 0; o < l->outputs; o++) {
                const ptrdiff_t first = o - o % STRIP, columns = smaller(STRIP, padded - first);
                float *out = l->packed + padded + first * POINTS * PIECES * rows + o % STRIP, taps[9], points[POINTS];
                for (int t = 0; t < 9; t++) {
                    const ptrdiff_t y = piece / SPACING + t / 3 * SPACING, x = piece % SPACING + t % 3 * SPACING;
                    taps[t] = y < size && x < size ? weight[((o * l->inputs + i) * size + y) * size + x] : 0;
                }
                filter_points(taps, points);
                for (int p = 0; p < POINTS; p++)
                    out[((p * PIECES + piece) * rows + lane_of(i, l->inputs)) * columns] = points[p];
            }
    return true;
}

/* Of one point. */
static ptrdiff_t grid_floats(const conv_layer *l) {
    return round_up(l->inputs, LANES) / LANES * GRID_FLOATS;
}

static ptrdiff_t sum_floats(const conv_layer *l) {
    return round_up(l->outputs, PADDING) / LANES * SUM_FLOATS;
}

APART void transform_grid(const conv_job *job, place corner, float *grid, float *spare) {
    const geometry g = {job->batch, job->height, job->width, SPACING};
    const ptrdiff_t top = corner.y - job->top + SPACING, left = corner.x - job->left + SPACING;
    for (const conv_part *part = job->parts; part < job->parts + job->part_count; part++) {
        for (ptrdiff_t t = 0; t < GRID * GRID; t++)
            transform_input(&g, (tile){corner.image, top + t / GRID, left + t % GRID}, part->x, part->channels, spare,
                            grid + t * LANES, grid_floats(job->layer), GRID_FLOATS);
        grid += part->channels / LANES * GRID_FLOATS;
    }
}

/* One point's sums for a strip of outputs. A narrow strip takes two lines of tiles at once, to keep enough sums in
 * flight. `vectors` must be a constant. */
INLINE void convolve_point(int vectors, ptrdiff_t floats, const float *grid, const float *filters, float *out) {
    const int lines = 2 * vectors <= MOST_VECTORS ? 2 : 1;
    for (int y = 0; y < SPACING; y += lines) {
        vec sums[MOST_VECTORS][ROWS];
        UNROLLED for (int j = 0; j < lines * vectors; j++) UNROLLED for (int i = 0; i < ROWS; i++) sums[j][i] =
            (vec){0};
        const float *filter = filters;
        for (int down = y; down < y + SPACING; down++)
            for (int right = 0; right < SPACING; right++)
                for (ptrdiff_t v = 0; v < floats; v += GRID_FLOATS, filter += LANES * vectors * LANES) {
                    const float *tiles = opaque(grid + v + (down * GRID + right) * LANES);
#pragma GCC unroll 4
                    for (int k = 0; k < LANES; k++)
                        UNROLLED for (int j = 0; j < lines * vectors; j++) UNROLLED for (int i = 0; i < ROWS; i++)
                            sums[j][i] += tiles[(j / vectors * GRID + i) * LANES + k] *
                                          VEC(filter + (k * vectors + j % vectors) * LANES);
                }
        UNROLLED for (int j = 0; j < lines * vectors; j++) UNROLLED for (int i = 0; i < ROWS; i++)
            VEC(out + j % vectors * SUM_FLOATS + ((y + j / vectors) * SPACING + i) * LANES) = sums[j][i];
    }
}

APART void convolve_points(const conv_layer *l, const float *grid, float *sums) {
    const ptrdiff_t padded = round_up(l->outputs, PADDING), depth = PIECES * round_up(l->inputs, LANES);
    for (int p = 0; p < POINTS; p++, grid += grid_floats(l), sums += sum_floats(l))
        for (ptrdiff_t o = 0; o < padded; o += STRIP)
            UNROLLED for (int known = PADDING; known <= STRIP; known += PADDING) {
                if (smaller(STRIP, padded - o) == known)
                    convolve_point(known / LANES, grid_floats(l), grid,
                                   l->packed + padded + (o * POINTS + p * known) * depth,
                                   sums + o / LANES * SUM_FLOATS);
            }
}

static void finish_tiles(const conv_job *job, place corner, const float *sums) {
    const conv_layer *l = job->layer;
    for (ptrdiff_t t = 0; t < PIECES; t++)
        for (ptrdiff_t o = 0; o < l->outputs; o += LANES) {
            vec out[4][4];
            transform_output(sums + o / LANES * SUM_FLOATS + t * LANES, sum_floats(l), out);
            store_tile(job, (place){corner.image, corner.y + t / SPACING, corner.x + t % SPACING}, SPACING, o, out);
        }
}

static ptrdiff_t blocks_along(ptrdiff_t length) {
    return round_up(length, SIDE) / SIDE;
}

static void run_block(const void *untyped, ptrdiff_t block, float *scratch) {
    const conv_job *job = untyped;
    const ptrdiff_t down = blocks_along(job->out_height), across = blocks_along(job->out_width);
    const place corner = {block / across / down, block / across % down * SIDE, block % across * SIDE};
    float *sums = scratch + POINTS * grid_floats(job->layer);
    transform_grid(job, corner, scratch, sums + POINTS * sum_floats(job->layer));
    convolve_points(job->layer, scratch, sums);
    finish_tiles(job, corner, sums);
}

static ptrdiff_t blocks(const conv_job *job) {
    return job->batch * blocks_along(job->out_height) * blocks_along(job->out_width);
}

static void work(void *untyped) {
    conv_job *job = untyped;
    const conv_layer *l = job->layer;
    work_through(&job->queue, POINTS * (grid_floats(l) + sum_floats(l) + l->inputs), run_block, job);
}

const conv_kernel OF_PATH(large_conv) = {pack, blocks, work, takes};
