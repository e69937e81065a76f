/* A 3×3 convolution and its gradients by Winograd, for training on a CPU. `winograd.py` calls it.
 * Features are N×H×W×C, in BF16 with BF16_PRODUCTS and else in FP32. Channel counts are multiples of 16. */
#include <stdlib.h>
#include <string.h>

#include "arithmetic/multiply.h"
#include "arithmetic/winograd.h"
#include "parts.h"

#ifdef BF16_PRODUCTS
typedef bf16 feature;

INLINE vec load(const feature *x) {
    return (vec)(widen(x) << 16);
}

INLINE vec as_word(const vec x[PACKED]) {
    return (vec)to_pairs(x[0], x[1]);
}
#else
typedef float feature;

INLINE vec load(const feature *x) {
    return VEC(x);
}

INLINE vec as_word(const vec x[PACKED]) {
    return x[0];
}
#endif

INLINE void store(feature *y, vec x) {
    put_operands((float *)y, x);
}

/* A group of tiles is convolved at a time, and the filter's gradient is summed over a block of them, so that each
 * thread's buffers stay in the cache. SKEW keeps the 36 points off one cache set. */
enum { GROUP = (LANES == 16 ? 1 : 3) * ROWS, BLOCK = 36, SKEW = 16 * PACKED };

/* What becomes of a result. ADD adds `other`, and MASK keeps it where `other` is positive: a ReLU's gradient. */
enum { PLAIN, RELU, ADD, MASK };

/* y = ending(conv(x) + bias). With `sums`, x is the gradient of a layer's result, and `source` that layer's input. */
typedef struct {
    geometry g;
    ptrdiff_t inputs, outputs, ending, threads;
    const float *weight; /* 9×inputs×outputs */
    const float *bias;
    const feature *x, *other, *source;
    feature *y;
    float *sums; /* for each thread, the gradients of the transformed filter, 36×inputs×outputs, and of the bias */
} job;

/* One thread's. The first three have a step between their points, each of which holds a row for each tile. */
typedef struct {
    feature *x, *source;
    float *products;
    ptrdiff_t x_step, source_step, products_step;
    float *words, *sums;
    const feature *zeros;
} buffers;

/* G·g */
INLINE void filter_line(const vec g[3], vec *out, ptrdiff_t step) {
    const float p = 1 / (2 * P * P * (P * P - Q * Q)), q = 1 / (2 * Q * Q * (Q * Q - P * P));
    out[0] = g[0] * (1 / (P * P * Q * Q));
    out[step] = p * (g[0] + P * g[1] + P * P * g[2]);
    out[2 * step] = p * (g[0] - P * g[1] + P * P * g[2]);
    out[3 * step] = q * (g[0] + Q * g[1] + Q * Q * g[2]);
    out[4 * step] = q * (g[0] - Q * g[1] + Q * Q * g[2]);
    out[5 * step] = g[2];
}

/* G·g·Gᵀ: for each point and word of inputs, a row of outputs. */
static void transform_filter(const job *j, float *filter) {
    const ptrdiff_t tap = j->inputs * j->outputs;
    for (ptrdiff_t i = 0; i < j->inputs; i += PACKED)
        for (ptrdiff_t o = 0; o < j->outputs; o += LANES) {
            vec points[POINTS][PACKED], half[6][3], line[3];
            for (int k = 0; k < PACKED; k++) {
                for (int col = 0; col < 3; col++) {
                    for (int row = 0; row < 3; row++)
                        line[row] = VEC(j->weight + (3 * row + col) * tap + (i + k) * j->outputs + o);
                    filter_line(line, &half[0][0] + col, 3);
                }
                for (int row = 0; row < 6; row++) filter_line(half[row], &points[0][0] + 6 * row * PACKED + k, PACKED);
            }
            for (int p = 0; p < POINTS; p++)
                VEC(filter + p * (tap / PACKED + SKEW) + i / PACKED * j->outputs + o) = as_word(points[p]);
        }
}

/* C (+)= A·B for any number of columns. `rows` and `accumulate` must be constants. */
INLINE void multiply_wide(int rows, ptrdiff_t columns, ptrdiff_t depth, matrix a, const float *b, float *c,
                          bool accumulate) {
    for (ptrdiff_t o = 0, left; (left = (columns - o) / LANES) > 0;) {
        const int vectors = left <= MOST_VECTORS ? left : left == MOST_VECTORS + 1 ? MOST_VECTORS - 1 : MOST_VECTORS;
        UNROLLED for (int known = 1; known <= MOST_VECTORS; known++) {
            if (vectors == known) multiply(rows, known, depth, a, b + o, columns, c + o, columns, accumulate);
        }
        o += vectors * LANES;
    }
}

/* Bᵀ·d·B of a tile's 6×6 pixels. Their middle adds to the bias's gradient, if there is one. */
APART void transform_pixels(const job *j, const buffers *b, const ptrdiff_t at[6][6], feature *out) {
    const ptrdiff_t channels = j->inputs, step = b->x_step;
    const feature *pixels[6][6];
    float *bias = b->sums ? b->sums + POINTS * channels * j->outputs : NULL;
    for (int i = 0; i < POINTS; i++)
        pixels[i / 6][i % 6] = at[i / 6][i % 6] < 0 ? b->zeros : j->x + at[i / 6][i % 6] * channels;
    for (ptrdiff_t c = 0; c < channels; c += LANES) {
        vec half[6][6], line[6], total = {0};
        UNROLLED for (int col = 0; col < 6; col++) {
            UNROLLED for (int row = 0; row < 6; row++) line[row] = load(pixels[row][col] + c);
            if (col % 5) total += (line[1] + line[2]) + (line[3] + line[4]);
            input_line(line, &half[0][0] + col, 6);
        }
        if (bias) VEC(bias + c) += total;
        feature *to = out + c;
        UNROLLED for (int row = 0; row < 6; row++) {
            input_line(half[row], line, 1);
            UNROLLED for (int col = 0; col < 6; col++, to += step) store((feature *)opaque((float *)to), line[col]);
        }
    }
}

/* A·d, the adjoint of `output_line` */
INLINE void source_line(const vec d[4], vec *out, ptrdiff_t step) {
    vec a = d[0] + P * P * d[2], b = P * d[1] + P * P * P * d[3];
    vec c = d[0] + Q * Q * d[2], e = Q * d[1] + Q * Q * Q * d[3];
    out[0] = d[0];
    out[step] = a + b;
    out[2 * step] = a - b;
    out[3 * step] = c + e;
    out[4 * step] = c - e;
    out[5 * step] = d[3];
}

/* A·d·Aᵀ of the source's 4×4 pixels. */
APART void transform_source(const job *j, const buffers *b, const ptrdiff_t at[6][6], feature *out) {
    const ptrdiff_t channels = j->outputs, step = b->source_step;
    const feature *pixels[4][4];
    for (int i = 0; i < 16; i++) {
        const ptrdiff_t here = at[i / 4 + 1][i % 4 + 1];
        pixels[i / 4][i % 4] = here < 0 ? b->zeros : j->source + here * channels;
    }
    for (ptrdiff_t c = 0; c < channels; c += LANES) {
        vec half[6][4], line[6];
        UNROLLED for (int col = 0; col < 4; col++) {
            UNROLLED for (int row = 0; row < 4; row++) line[row] = load(pixels[row][col] + c);
            source_line(line, &half[0][0] + col, 4);
        }
        feature *to = out + c;
        UNROLLED for (int row = 0; row < 6; row++) {
            source_line(half[row], line, 1);
            UNROLLED for (int col = 0; col < 6; col++, to += step) store((feature *)opaque((float *)to), line[col]);
        }
    }
}

INLINE void finish_as(int ending, const job *j, const ptrdiff_t at[6][6], const float *products, ptrdiff_t step) {
    const ptrdiff_t channels = j->outputs;
    const feature *other = j->other;
    feature *y = j->y;
    for (ptrdiff_t o = 0; o < channels; o += LANES) {
        const vec bias = VEC(j->bias + o);
        vec out[4][4];
        transform_output(products + o, step, out);
        UNROLLED for (int i = 0; i < 16; i++) {
            const ptrdiff_t here = at[i / 4 + 1][i % 4 + 1] * channels + o;
            if (here < 0) continue;
            vec value = out[i / 4][i % 4] + bias;
            if (ending == MASK) value = (vec)((bits)value & (bits)(load(other + here) > 0));
            if (ending == RELU) value = at_least((vec){0}, value);
            if (ending == ADD) value += load(other + here);
            store(y + here, value);
        }
    }
}

APART void finish(const job *j, const ptrdiff_t at[6][6], const float *products, ptrdiff_t step) {
    UNROLLED for (int known = PLAIN; known <= MASK; known++) {
        if (j->ending == known) finish_as(known, j, at, products, step);
    }
}

/* The products leave memory idle, so point `p` asks for its share of the pixels of the group at tile `first`. A patch
 * is narrow, so those are about one run of the image. The run may pass its end. */
INLINE void fetch_share(const job *j, const feature *image, ptrdiff_t channels, ptrdiff_t first, int p) {
    const ptrdiff_t pixel = channels * sizeof(feature), share = round_up(16 * GROUP * pixel / POINTS, 64);
    const uintptr_t start = (uintptr_t)image + (16 * first + 4 * j->g.width) * pixel + p * share;
    for (ptrdiff_t i = 0; image && i < share; i += 64) __builtin_prefetch((const void *)(start + i), 0, 2);
}

APART void multiply_group(const job *j, const buffers *b, const float *filter, const feature *x, ptrdiff_t first) {
    const ptrdiff_t depth = j->inputs / PACKED, outputs = j->outputs;
    for (int p = 0; p < POINTS; p++, x += b->x_step, filter += depth * outputs + SKEW) {
        fetch_share(j, j->x, j->inputs, first + GROUP, p);
        fetch_share(j, j->y, outputs, first, p);
        fetch_share(j, j->other, outputs, first, p);
        if (j->source != j->other) fetch_share(j, j->source, outputs, first, p);
        for (int t = 0; t < GROUP; t += ROWS)
            multiply_wide(ROWS, outputs, depth, (matrix){(const float *)x + t * depth, depth, 1}, filter,
                          b->products + p * b->products_step + t * outputs, false);
    }
}

/* Convolves `count` ≤ GROUP tiles from `first` on. Their transforms stay in the buffers, from the row `row` on. */
static void convolve_group(const job *j, const buffers *b, const float *filter, ptrdiff_t first, ptrdiff_t count,
                           ptrdiff_t row) {
    ptrdiff_t at[GROUP][6][6];
    tile here = tile_at(&j->g, first);
    for (ptrdiff_t t = 0; t < count; t++, here = next_tile(&j->g, here, first + t)) {
        UNROLLED for (int y = 0; y < 6; y++) {
            UNROLLED for (int x = 0; x < 6; x++) at[t][y][x] = pixel_at(&j->g, here, y - 1, x - 1);
        }
        transform_pixels(j, b, at[t], b->x + (row + t) * j->inputs);
        if (b->sums) transform_source(j, b, at[t], b->source + (row + t) * j->outputs);
    }
    multiply_group(j, b, filter, b->x + row * j->inputs, first);
    for (ptrdiff_t t = 0; t < count; t++) finish(j, at[t], b->products + t * j->outputs, b->products_step);
}

/* The filter's gradient sums over tiles, so in BF16 a word must hold one channel of two tiles. */
INLINE const float *across_tiles(const feature *rows, ptrdiff_t count, ptrdiff_t channels, float *words) {
#ifdef BF16_PRODUCTS
    for (ptrdiff_t t = 0; t < count; t += 2, rows += 2 * channels)
        for (ptrdiff_t c = 0; c < channels; c += LANES) {
            const bits second = t + 1 < count ? widen(rows + channels + c) << 16 : (bits){0};
            VEC(words + t / 2 * channels + c) = (vec)(widen(rows + c) | second);
        }
    return words;
#else
    return rows;
#endif
}

APART void add_to_gradient(const job *j, const buffers *b, ptrdiff_t count) {
    const ptrdiff_t inputs = j->inputs, outputs = j->outputs, depth = (count + PACKED - 1) / PACKED;
    for (int p = 0; p < POINTS; p++) {
        const float *x = across_tiles(b->x + p * b->x_step, count, inputs, b->words);
        const float *source = across_tiles(b->source + p * b->source_step, count, outputs, b->words + depth * inputs);
        float *sums = b->sums + p * inputs * outputs;
        ptrdiff_t i = 0;
        for (; (inputs - i) % 4 || inputs - i >= 2 * ROWS; i += ROWS)
            multiply_wide(ROWS, outputs, depth, (matrix){x + i, 1, inputs}, source, sums + i * outputs, true);
        for (; i < inputs; i += 4)
            multiply_wide(4, outputs, depth, (matrix){x + i, 1, inputs}, source, sums + i * outputs, true);
    }
}

/* The scratch memory holds the transformed filter, and then the buffers of each part. Sizes are in floats. */
typedef struct {
    const job *j;
    buffers steps;
    ptrdiff_t block, filter, operands, words, each;
} layout;

static void convolve_part(const void *data, float *filter, ptrdiff_t part) {
    const layout *l = data;
    const job *j = l->j;
    const ptrdiff_t tiles = tile_count(&j->g), blocks = (tiles + l->block - 1) / l->block;
    buffers b = l->steps;
    b.x = memset(filter + l->filter + part * l->each, 0, l->each * sizeof(float));
    b.source = b.x + POINTS * b.x_step;
    b.products = (float *)b.x + l->operands;
    b.words = b.products + POINTS * b.products_step;
    b.zeros = (const feature *)(b.words + l->words);
    b.sums = j->sums ? j->sums + part * (POINTS * j->outputs + 1) * j->inputs : NULL;
    for (ptrdiff_t block = blocks * part / j->threads; block < blocks * (part + 1) / j->threads; block++) {
        const ptrdiff_t first = block * l->block, count = smaller(l->block, tiles - first);
        for (ptrdiff_t t = 0; t < count; t += GROUP)
            convolve_group(j, &b, filter, first + t, smaller(GROUP, count - t), t);
        if (b.sums) add_to_gradient(j, &b, count);
    }
}

/* Returns 0 unless memory ran out. */
int convolve(const job *j, parallel_call *parallel) {
    const ptrdiff_t inputs = j->inputs, outputs = j->outputs;
    layout l = {.j = j, .block = j->sums ? BLOCK : GROUP, .words = BLOCK * (inputs + outputs)};
    l.steps = (buffers){.x_step = l.block * inputs + SKEW,
                        .source_step = j->sums ? l.block * outputs + SKEW : 0,
                        .products_step = GROUP * outputs + 16};
    l.filter = POINTS * (inputs * outputs / PACKED + SKEW);
    l.operands = POINTS * (l.steps.x_step + l.steps.source_step) / PACKED;
    l.each = l.operands + POINTS * l.steps.products_step + l.words + inputs + outputs;
    float *scratch = aligned_alloc(64, (l.filter + j->threads * l.each) * sizeof(float));
    if (!scratch) return 1;
    transform_filter(j, scratch);
    parallel(take_parts, &(parts){convolve_part, &l, scratch, j->threads, 0}, j->threads, 0);
    free(scratch);
    return 0;
}
