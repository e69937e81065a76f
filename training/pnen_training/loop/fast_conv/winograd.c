/* A 3×3 convolution and its weight gradient, for training on a CPU. `winograd.py` calls it. */
#include <omp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "arithmetic/multiply.h"
#include "arithmetic/winograd.h"

/* Tiles in flight, so that a thread's buffers stay in cache. SKEW keeps the 36 points off one cache set. */
enum { FORWARD_TILES = 18, GRADIENT_TILES = 24, SKEW = 16 };
enum { PANEL = 16, VECTORS = PANEL / LANES }; /* channel counts are multiples of PANEL */

static float *new_floats(ptrdiff_t count) {
    float *floats = aligned_alloc(64, count * sizeof(float));
    return floats ? memset(floats, 0, count * sizeof(float)) : NULL;
}

/* The products leave memory idle, so turn `turn` of `turns` asks for its share of the pixels of `tiles` tiles from
 * `first` on. A patch is narrow, so those are about one run of the image. The run may pass its end. */
INLINE void fetch_share(const geometry *g, const float *image, ptrdiff_t channels, ptrdiff_t first, int tiles, int turn,
                        int turns) {
    const ptrdiff_t share = (16 * tiles + turns - 1) / turns * channels;
    const uintptr_t start = (uintptr_t)image + sizeof(float) * ((16 * first + 4 * g->width) * channels + turn * share);
    for (ptrdiff_t i = 0; i < share; i += 16) __builtin_prefetch((const void *)(start + i * sizeof(float)), 0, 2);
}

/* What becomes of a result. ADD adds `other`, and MASK keeps it where `other` is positive: a ReLU's gradient. */
enum { PLAIN, RELU, ADD, MASK };

INLINE vec ended(int ending, vec y, const float *other, ptrdiff_t at) {
    if (ending == MASK) return (vec)((bits)y & (bits)(VEC(other + at) > 0));
    if (ending == RELU) return at_least((vec){0}, y);
    if (ending == ADD) return y + VEC(other + at);
    return y;
}

/* y = ending(conv(x) + bias). `filter` is 36×inputs×outputs, already transformed. Returns 0 unless memory ran out. */
int forward(const geometry *g, ptrdiff_t inputs, ptrdiff_t outputs, int ending, const float *x, const float *filter,
            const float *bias, const float *other, float *y, int threads) {
    const ptrdiff_t count = tile_count(g), v_step = FORWARD_TILES * inputs + SKEW, m_step = FORWARD_TILES * outputs + SKEW;
    const ptrdiff_t each = POINTS * (v_step + m_step + inputs);
    float *scratch = new_floats(threads * each);
    if (!scratch) return 1;
#pragma omp parallel for num_threads(threads)
    for (ptrdiff_t first = 0; first < count; first += FORWARD_TILES) {
        float *v = scratch + omp_get_thread_num() * each, *m = v + POINTS * v_step, *spare = m + POINTS * m_step;
        const ptrdiff_t tiles = count - first < FORWARD_TILES ? count - first : FORWARD_TILES;
        for (ptrdiff_t t = 0; t < tiles; t++)
            transform_input(g, tile_at(g, first + t), x, inputs, spare, v + t * inputs, v_step, LANES);
        for (int p = 0; p < POINTS; p++)
            for (ptrdiff_t t = 0; t < tiles; t += ROWS) {
                const int turns = POINTS * FORWARD_TILES / ROWS, turn = (p * FORWARD_TILES + t) / ROWS;
                fetch_share(g, x, inputs, first + FORWARD_TILES, FORWARD_TILES, turn, turns);
                fetch_share(g, y, outputs, first, FORWARD_TILES, turn, turns);
                if (ending == ADD || ending == MASK) fetch_share(g, other, outputs, first, FORWARD_TILES, turn, turns);
                for (ptrdiff_t o = 0; o < outputs; o += PANEL)
                    multiply(ROWS, VECTORS, inputs, (matrix){v + p * v_step + t * inputs, inputs, 1},
                             filter + p * inputs * outputs + o, outputs, m + p * m_step + t * outputs + o, outputs, false);
            }
        for (ptrdiff_t t = 0; t < tiles; t++) {
            const tile here = tile_at(g, first + t);
            ptrdiff_t at[16];
            for (int i = 0; i < 16; i++) at[i] = pixel_at(g, here, i / 4, i % 4) * outputs;
            for (ptrdiff_t o = 0; o < outputs; o += LANES) {
                vec out[4][4];
                transform_output(m + t * outputs + o, m_step, out);
                UNROLLED for (int i = 0; i < 16; i++)
                    if (at[i] >= 0) VEC(y + at[i] + o) = ended(ending, out[i / 4][i % 4] + VEC(bias + o), other, at[i] + o);
            }
        }
    }
    free(scratch);
    return 0;
}

/* A·d, the adjoint of `output_line` */
INLINE void gradient_line(const vec d[4], float *out, ptrdiff_t step) {
    vec a = d[0] + P * P * d[2], b = P * d[1] + P * P * P * d[3];
    vec c = d[0] + Q * Q * d[2], e = Q * d[1] + Q * Q * Q * d[3];
    VEC(out) = d[0];
    VEC(out + step) = a + b;
    VEC(out + 2 * step) = a - b;
    VEC(out + 3 * step) = c + e;
    VEC(out + 4 * step) = c - e;
    VEC(out + 5 * step) = d[3];
}

/* Adds the gradients of the transformed filter and of the bias to `sums`: for each thread, 36×inputs + 1 rows of
 * `outputs` floats. Returns 0 unless memory ran out. */
int filter_gradient(const geometry *g, ptrdiff_t inputs, ptrdiff_t outputs, const float *x, const float *dy,
                    float *sums, int threads) {
    const ptrdiff_t count = tile_count(g), v_step = GRADIENT_TILES * inputs + SKEW, m_step = GRADIENT_TILES * outputs + SKEW;
    const ptrdiff_t each = POINTS * (v_step + m_step + inputs) + outputs;
    float *scratch = new_floats(threads * each);
    if (!scratch) return 1;
#pragma omp parallel for num_threads(threads)
    for (ptrdiff_t first = 0; first < count; first += GRADIENT_TILES) {
        float *v = scratch + omp_get_thread_num() * each, *m = v + POINTS * v_step, *zeros = m + POINTS * m_step;
        float *spare = zeros + outputs;
        float *sum = sums + omp_get_thread_num() * (POINTS * inputs + 1) * outputs, *bias = sum + POINTS * inputs * outputs;
        const ptrdiff_t tiles = count - first < GRADIENT_TILES ? count - first : GRADIENT_TILES;
        for (ptrdiff_t t = 0; t < tiles; t++) {
            const tile here = tile_at(g, first + t);
            transform_input(g, here, x, inputs, spare, v + t * inputs, v_step, LANES);
            const float *pixels[4][4];
            for (int i = 0; i < 16; i++) {
                ptrdiff_t at = pixel_at(g, here, i / 4, i % 4);
                pixels[i / 4][i % 4] = at < 0 ? zeros : dy + at * outputs;
            }
            for (ptrdiff_t o = 0; o < outputs; o += LANES) {
                vec half[6][4], line[4];
                for (int j = 0; j < 4; j++) {
                    for (int i = 0; i < 4; i++) line[i] = VEC(pixels[i][j] + o);
                    VEC(bias + o) += line[0] + line[1] + line[2] + line[3];
                    gradient_line(line, (float *)&half[0][j], 4 * LANES);
                }
                for (int i = 0; i < 6; i++) gradient_line(half[i], m + 6 * i * m_step + t * outputs + o, m_step);
            }
        }
        for (int p = 0; p < POINTS; p++)
            for (ptrdiff_t o = 0; o < outputs; o += PANEL) {
                const float *a = v + p * v_step, *b = m + p * m_step + o;
                float *c = sum + p * inputs * outputs + o;
                const int turns = POINTS * outputs / PANEL, turn = (p * outputs + o) / PANEL;
                fetch_share(g, x, inputs, first + GRADIENT_TILES, GRADIENT_TILES, turn, turns);
                fetch_share(g, dy, outputs, first + GRADIENT_TILES, GRADIENT_TILES, turn, turns);
                ptrdiff_t i = 0;
                for (; i + ROWS <= inputs; i += ROWS)
                    multiply(ROWS, VECTORS, tiles, (matrix){a + i, 1, inputs}, b, outputs, c + i * outputs, outputs, true);
                for (; i < inputs; i += 2) multiply(2, VECTORS, tiles, (matrix){a + i, 1, inputs}, b, outputs, c + i * outputs, outputs, true);
            }
    }
    free(scratch);
    return 0;
}
