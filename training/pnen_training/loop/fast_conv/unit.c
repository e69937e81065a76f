/* A residual unit, y = x + conv(relu(conv(x))), and its gradients, on AVX512-BF16. `unit.py` calls it.
 * Features are N×H×W×C in BF16; weights and their gradients are C×3×3×C floats. C is a multiple of LANES. */
#define BF16_PRODUCTS
#include <stdlib.h>
#include <string.h>

#include "vectors/vectors.h"

enum { RUN = 8 }; /* the pixels, or the output channels of a gradient, whose sums stay in registers */

typedef struct {
    ptrdiff_t batch, height, width, channels, threads;
} shape;

/* A framed map has a border of zeros round each image, and RUN spare pixels at its end. */
static ptrdiff_t framed_pixels(const shape *s) {
    return s->batch * (s->height + 2) * (s->width + 2) + RUN;
}

/* The first pixel of a row of the batch, in a framed map. */
static ptrdiff_t framed_row(const shape *s, ptrdiff_t row) {
    return (row + row / s->height * 2 + 1) * (s->width + 2) + 1;
}

static void frame(const shape *s, const bf16 *x, bf16 *framed) {
    const ptrdiff_t c = s->channels, length = s->width * c;
    ptrdiff_t done = 0;
    for (ptrdiff_t row = 0; row < s->batch * s->height; row++) {
        const ptrdiff_t at = framed_row(s, row) * c;
        memset(framed + done, 0, 2 * (at - done));
        if (x) memcpy(framed + at, x + row * length, 2 * length);
        done = at + length;
    }
    memset(framed + done, 0, 2 * (framed_pixels(s) * c - done));
}

/* For each tap and pair of inputs, a row of outputs. `transposed` gives the filter of the input's gradient. */
static void pack(ptrdiff_t c, const float *weight, int transposed, bf16_pair *packed) {
    for (ptrdiff_t tap = 0; tap < 9; tap++)
        for (ptrdiff_t o = 0; o < c; o += transposed ? 2 : 1)
            for (ptrdiff_t i = 0; i < c; i += LANES) {
                const float *at = weight + (o * 9 + tap) * c + i;
                if (transposed) {
                    *(pairs *)(packed + ((8 - tap) * c + o) / 2 * c + i) = to_pairs(VEC(at), VEC(at + 9 * c));
                    continue;
                }
                bf16_pair narrow[LANES / 2];
                put_operands((float *)narrow, VEC(at));
                for (int k = 0; k < LANES / 2; k++) packed[((tap * c + i) / 2 + k) * c + o] = narrow[k];
            }
}

/* What becomes of a convolution's sums. Each pointer but `out` may be NULL. */
typedef struct {
    const float *bias;
    const bf16 *residual, *mask; /* framed; the result is zero where the mask is */
    int relu, framed;
    bf16 *out;
} ending;

INLINE void convolve_row(int vectors, const shape *s, const bf16 *x, const bf16_pair *filter, ending e, ptrdiff_t row,
                         ptrdiff_t o) {
    const ptrdiff_t c = s->channels, half = c / 2, start = framed_row(s, row), pitch = s->width + 2;
    for (ptrdiff_t left = 0; left < s->width; left += RUN) {
        vec sum[RUN][MOST_VECTORS];
        for (int i = 0; i < RUN; i++)
            for (int j = 0; j < vectors; j++) sum[i][j] = e.bias ? VEC(e.bias + o + j * LANES) : (vec){0};
        const float *w = (const float *)filter + o;
        for (int dy = -1; dy <= 1; dy++) { /* a row's three taps lie side by side */
            const float *a = (const float *)x + (start + dy * pitch + left - 1) * half;
            for (ptrdiff_t k = 0; k < 3 * half; k++, w += c)
                for (int i = 0; i < RUN; i++)
                    for (int j = 0; j < vectors; j++)
                        sum[i][j] = add_product(sum[i][j], a + i * half + k, VEC(w + j * LANES));
        }
#pragma GCC unroll 8
        for (int i = 0; i < RUN; i++)
#pragma GCC unroll 4
            for (int j = 0; j < vectors; j++) {
                if (left + i >= s->width) continue;
                const ptrdiff_t within = (left + i) * c + o + j * LANES, at = start * c + within;
                vec y = sum[i][j];
                if (e.residual) y += (vec)(widen(e.residual + at) << 16);
                if (e.mask) y = (vec)((bits)y & (bits)(widen(e.mask + at) != 0));
                if (e.relu) y = at_least((vec){0}, y);
                put_operands((float *)(e.out + (e.framed ? at : row * s->width * c + within)), y);
            }
    }
}

/* `call(vectors, first)` for each strip of the channels. */
#define EACH_STRIP(channels, call)                                                                                     \
    for (ptrdiff_t first = 0, left; (left = ((channels) - first) / LANES) > 0;)                                        \
        if (left == 1)                                                                                                 \
            call(1, first), first += LANES;                                                                            \
        else if (left % 3 == 0)                                                                                        \
            call(3, first), first += 3 * LANES;                                                                        \
        else                                                                                                           \
            call(2, first), first += 2 * LANES;

static void convolve(const shape *s, const bf16 *x, const float *weight, int transposed, ending e, bf16_pair *filter) {
    const ptrdiff_t rows = s->batch * s->height;
    pack(s->channels, weight, transposed, filter);
#pragma omp parallel for num_threads(s->threads)
    for (ptrdiff_t row = 0; row < rows; row++) {
#define CONVOLVE(vectors, first) convolve_row(vectors, s, x, filter, e, row, first)
        EACH_STRIP(s->channels, CONVOLVE)
    }
}

/* The sum of a gradient runs over pixels, so its operands pair a row with the row below. From `first` on, three such
 * pairs of framed rows, each one row further down. */
static void pair_rows(const shape *s, const bf16 *x, ptrdiff_t first, int count, int single, bf16_pair *out) {
    const ptrdiff_t length = (s->width + 2) * s->channels;
    x += first * s->channels;
    for (ptrdiff_t i = 0; i < count * length; i += LANES)
        *(pairs *)(out + i) = (pairs)(widen(x + i) | (single ? (bits){0} : widen(x + length + i) << 16));
}

INLINE void correlate(int vectors, const shape *s, const float *x, const float *dy, float *sums, ptrdiff_t first) {
    const ptrdiff_t c = s->channels;
    for (int tap = 0; tap < 9; tap++)
        for (ptrdiff_t o = 0; o < c; o += RUN) {
            const float *b = x + (tap / 3 * (s->width + 2) + tap % 3) * c + first;
            float *to = sums + (o * 9 + tap) * c + first;
            vec sum[RUN][MOST_VECTORS];
            for (int i = 0; i < RUN; i++)
                for (int j = 0; j < vectors; j++) sum[i][j] = VEC(to + i * 9 * c + j * LANES);
            for (ptrdiff_t p = 0; p < s->width * c; p += c)
                for (int i = 0; i < RUN; i++)
                    for (int j = 0; j < vectors; j++)
                        sum[i][j] = add_product(sum[i][j], dy + p + o + i, VEC(b + p + j * LANES));
            for (int i = 0; i < RUN; i++)
                for (int j = 0; j < vectors; j++) VEC(to + i * 9 * c + j * LANES) = sum[i][j];
        }
}

/* Adds to each thread's own 9·C² + C floats of `sums`: the weight's gradient, then the bias's. */
static void filter_gradient(const shape *s, const bf16 *x, const bf16 *dy, float *sums, bf16_pair *scratch) {
    const ptrdiff_t c = s->channels, pitch = s->width + 2, per_image = (s->height + 1) / 2;
#pragma omp parallel for num_threads(s->threads)
    for (ptrdiff_t thread = 0; thread < s->threads; thread++) {
        bf16_pair *xs = scratch + thread * 4 * pitch * c, *dys = xs + 3 * pitch * c;
        float *own = sums + thread * (9 * c + 1) * c;
        for (ptrdiff_t index = thread; index < s->batch * per_image; index += s->threads) {
            const ptrdiff_t y = index % per_image * 2, at = framed_row(s, index / per_image * s->height + y) - 1;
            pair_rows(s, x, at - pitch, 3, y + 1 == s->height, xs);
            pair_rows(s, dy, at, 1, y + 1 == s->height, dys);
#define CORRELATE(vectors, first) correlate(vectors, s, (const float *)xs, (const float *)dys + c, own, first)
            EACH_STRIP(c, CORRELATE)
            for (ptrdiff_t o = 0; o < c; o += LANES) {
                vec total = VEC(own + 9 * c * c + o);
                for (ptrdiff_t p = 1; p <= s->width; p++) {
                    const bits both = *(const bits *)(dys + p * c + o);
                    total += (vec)(both << 16) + (vec)(both & 0xffff0000u);
                }
                VEC(own + 9 * c * c + o) = total;
            }
        }
    }
}

/* `kept` takes two framed maps, x and the hidden features, for `backward`. Returns 0 unless memory ran out. */
int forward(const shape *s, const bf16 *x, const float *w1, const float *b1, const float *w2, const float *b2,
            bf16 *kept, bf16 *y) {
    bf16 *hidden = kept + framed_pixels(s) * s->channels;
    bf16_pair *filter = aligned_alloc(64, 18 * s->channels * s->channels);
    if (!filter) return 1;
    frame(s, x, kept);
    frame(s, NULL, hidden);
    convolve(s, kept, w1, 0, (ending){.bias = b1, .relu = 1, .framed = 1, .out = hidden}, filter);
    convolve(s, hidden, w2, 0, (ending){.bias = b2, .residual = kept, .out = y}, filter);
    free(filter);
    return 0;
}

/* `sums1` and `sums2` are `filter_gradient`'s. Returns 0 unless memory ran out. */
int backward(const shape *s, const bf16 *dy, const float *w1, const float *w2, const bf16 *kept, bf16 *dx, float *sums1,
             float *sums2) {
    const ptrdiff_t c = s->channels, size = round_up(framed_pixels(s), 2) * c, rows = s->threads * 4 * (s->width + 2) * c;
    const bf16 *hidden = kept + framed_pixels(s) * c;
    bf16_pair *scratch = aligned_alloc(64, 4 * (size + rows) + 18 * c * c);
    if (!scratch) return 1;
    bf16_pair *filter = scratch + rows + size;
    bf16 *framed = (bf16 *)(scratch + rows), *dh = framed + size;
    frame(s, dy, framed);
    frame(s, NULL, dh);
    filter_gradient(s, hidden, framed, sums2, scratch);
    convolve(s, framed, w2, 1, (ending){.mask = hidden, .framed = 1, .out = dh}, filter);
    filter_gradient(s, kept, dh, sums1, scratch);
    convolve(s, dh, w1, 1, (ending){.residual = framed, .out = dx}, filter);
    free(scratch);
    return 0;
}
