/* Convolution with bias, residual and activation in one pass: by Winograd where it is 3×3, else as a matrix product. */
#include "conv_staged.h"
#include "conv_winograd.h"
#include "worker.h"

static bool by_winograd(const conv_layer *l) {
    return l->size == 3 && l->stride == 1 && l->inputs >= LANES && !l->reads_planes;
}

/* Whether the product takes narrower operands than floats. */
static bool narrows(const conv_layer *l) {
    return PACKED > 1 && !l->reads_planes;
}

/* Sets operand `i` of those from `words` on. */
static void put_weight(float *words, ptrdiff_t i, float weight) {
    float row[LANES];
    put_operands(row, (vec){weight});
    memcpy((char *)words + (size_t)i * sizeof(float) / PACKED, row, sizeof(float) / PACKED);
}

/* The packed layer is its bias, then a matrix for each strip of outputs. Its rows are the taps or the Winograd points,
 * each with all the inputs, TOGETHER at a time. Where inputs are read as vectors, and the last overlaps the one before,
 * the repeated ones get weights of zero. */
static bool pack(conv_layer *l, const float *weight, const float *bias) {
    const ptrdiff_t padded = round_up(l->outputs, PADDING), area = l->size * l->size;
    const ptrdiff_t read = by_winograd(l) || narrows(l) ? round_up(l->inputs, LANES) : l->inputs;
    const ptrdiff_t packed = narrows(l) ? PACKED : 1, together = narrows(l) ? TOGETHER : 1, rows = read / packed;
    const ptrdiff_t depth = (by_winograd(l) ? POINTS : area) * rows;
    if (!(l->packed = new_zeros(padded * (1 + depth)))) return false;
    memcpy(l->packed, bias, (size_t)l->outputs * sizeof(float));
    for (ptrdiff_t first = 0; first < l->outputs; first += STRIP) {
        const ptrdiff_t count = smaller(STRIP, l->outputs - first), columns = smaller(STRIP, padded - first);
        for (ptrdiff_t i = 0; i < l->inputs; i++) { /* a strip at a time, so that each line of the result is met once */
            const float *filters = weight + (first * l->inputs + i) * area;
            float points[STRIP][POINTS], *out = l->packed + padded + first * depth;
            for (ptrdiff_t o = 0; by_winograd(l) && o < count; o++)
                filter_points(filters + o * l->inputs * area, points[o]);
            const ptrdiff_t row = read == l->inputs ? i : lane_of(i, l->inputs);
            const ptrdiff_t at = row / together * columns * together + row % together; /* in operands */
            for (ptrdiff_t tap = 0; tap < depth / rows; tap++, out += rows * columns)
                for (ptrdiff_t o = 0; o < count; o++) {
                    const float value = by_winograd(l) ? points[o][tap] : filters[o * l->inputs * area + tap];
                    if (by_winograd(l) || narrows(l))
                        put_weight(out, at + o * together, value);
                    else
                        out[at + o] = value;
                }
        }
    }
    return true;
}

static ptrdiff_t blocks(const conv_job *job) {
    const geometry g = geometry_of(job);
    const ptrdiff_t pixels = block_pixels(job->layer);
    return by_winograd(job->layer) ? round_up(tile_count(&g), TILES) / TILES
                                   : round_up(output_pixels(job), pixels) / pixels;
}

static void work(void *untyped) {
    conv_job *job = untyped;
    const conv_layer *l = job->layer;
    if (by_winograd(l))
        work_through(&job->queue, buffer_floats(l) + POINTS * l->inputs, winograd_blocks, job);
    else if (narrows(l))
        work_through(&job->queue, staged_scratch(l), staged_block, job);
    else
        work_through(&job->queue, product_scratch(l), product_block, job);
}

/* In BF16, every instruction set rounds the same layers in the same way, so that one gate speaks for them all. The
 * gate simulates Winograd's rounding only for a layer that keeps the size, so any other is left to Winograd in FP32. */
static bool rounds_as_simulated(const conv_layer *l) {
    const ptrdiff_t d = l->dilation;
    return l->inputs >= 16 && (!by_winograd(l) || (l->top == d && l->left == d && l->bottom == d && l->right == d));
}

const conv_kernel OF_PATH(conv) = {pack, blocks, work, PACKED > 1 ? rounds_as_simulated : NULL};
