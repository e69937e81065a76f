/* The pieces of a 3×3 convolution by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016): 36 products for 16 outputs
 * instead of 144. Images are N×H×W×C floats. */
#ifndef PNEN_WINOGRAD_H
#define PNEN_WINOGRAD_H

#include "vectors/vectors.h"

enum { POINTS = 36 }; /* of a transformed tile */

/* The transforms interpolate at 0, ±P, ±Q and infinity. These magnify rounding half as much as the usual 1 and 2. */
static const float P = 0.625f, Q = 1.5f;

typedef struct {
    ptrdiff_t batch, height, width, dilation;
} geometry;

/* A dilated convolution is dilation² plain ones on interleaved grids, so a tile's pixels lie `dilation` apart. */
typedef struct {
    ptrdiff_t image, y, x;
} tile;

INLINE ptrdiff_t tiles_along(ptrdiff_t length, ptrdiff_t dilation) {
    return (length + 4 * dilation - 1) / (4 * dilation) * dilation;
}

INLINE ptrdiff_t tile_count(const geometry *g) {
    return g->batch * tiles_along(g->height, g->dilation) * tiles_along(g->width, g->dilation);
}

INLINE tile tile_at(const geometry *g, ptrdiff_t index) {
    ptrdiff_t d = g->dilation, rows = tiles_along(g->height, d), cols = tiles_along(g->width, d);
    ptrdiff_t col = index % cols, row = index / cols % rows;
    return (tile){index / cols / rows, row / d * 4 * d + row % d, col / d * 4 * d + col % d};
}

/* Where a pixel of a tile lies in the image, counted in pixels, or -1 outside it. */
INLINE ptrdiff_t pixel_at(const geometry *g, tile t, int row, int col) {
    ptrdiff_t y = t.y + row * g->dilation, x = t.x + col * g->dilation;
    return y < 0 || y >= g->height || x < 0 || x >= g->width ? -1 : (t.image * g->height + y) * g->width + x;
}

/* G·g */
INLINE void filter_along(const float *g, ptrdiff_t step, float *out, ptrdiff_t out_step) {
    const float a = g[0], b = g[step], c = g[2 * step], gap = 2 * (Q * Q - P * P);
    const float p = -1 / (gap * P * P), q = 1 / (gap * Q * Q), at_p = a + P * P * c, at_q = a + Q * Q * c;
    const float line[6] = {a * (1 / (P * P * Q * Q)), p * (at_p + P * b), p * (at_p - P * b),
                           q * (at_q + Q * b),        q * (at_q - Q * b), c};
    for (int i = 0; i < 6; i++) out[i * out_step] = line[i];
}

/* G·g·Gᵀ of a 3×3 filter. */
INLINE void filter_points(const float *g, float points[POINTS]) {
    float half[6 * 3];
    for (int col = 0; col < 3; col++) filter_along(g + col, 3, half + col, 3);
    for (int row = 0; row < 6; row++) filter_along(half + 3 * row, 1, points + 6 * row, 1);
}

/* Bᵀ·d */
INLINE void input_line(const vec d[6], vec *out, ptrdiff_t step) {
    vec a = d[4] - Q * Q * d[2], b = d[3] - Q * Q * d[1], c = d[4] - P * P * d[2], e = d[3] - P * P * d[1];
    out[0] = a - P * P * (d[2] - Q * Q * d[0]);
    out[step] = a + P * b;
    out[2 * step] = a - P * b;
    out[3 * step] = c + Q * e;
    out[4 * step] = c - Q * e;
    out[5 * step] = d[5] - Q * Q * d[3] - P * P * b;
}

/* The tile after `t`. */
INLINE tile next_tile(const geometry *g, tile t, ptrdiff_t index) {
    return g->dilation == 1 && t.x + 4 < g->width ? (tile){t.image, t.y, t.x + 4} : tile_at(g, index);
}

/* Bᵀ·d·B of one tile, as operands: vector v of point p goes to out + p·step + v·vector_step. `spare` has room for
 * POINTS pixels. */
INLINE void transform_input(const geometry *g, tile t, const float *image, ptrdiff_t channels, float *spare, float *out,
                            ptrdiff_t step, ptrdiff_t vector_step) {
    const ptrdiff_t d = g->dilation;
    const float *corner = spare;
    ptrdiff_t right = channels, down = 6 * channels;
    if (t.y >= d && t.x >= d && t.y + 4 * d < g->height && t.x + 4 * d < g->width) {
        corner = image + ((t.image * g->height + t.y - d) * g->width + t.x - d) * channels;
        right = d * channels, down = right * g->width;
    } else {
#pragma GCC unroll 1
        for (int i = 0; i < POINTS; i++) {
            const ptrdiff_t at = pixel_at(g, t, i / 6 - 1, i % 6 - 1);
            for (ptrdiff_t c = 0; c < channels; c += LANES) {
                const ptrdiff_t first = vector_start(c, channels);
                VEC(spare + i * channels + first) = at < 0 ? (vec){0} : VEC(image + at * channels + first);
            }
        }
    }
    for (ptrdiff_t c = 0; c < channels; c += LANES, out += vector_step) {
        vec half[6][6], line[6];
        UNROLLED for (int j = 0; j < 6; j++) {
            const float *column = opaque(corner + vector_start(c, channels) + j * right);
            UNROLLED for (int i = 0; i < 6; i++) line[i] = VEC(column + i * down);
            input_line(line, &half[0][0] + j, 6);
        }
        UNROLLED for (int i = 0; i < 6; i++) {
            input_line(half[i], line, 1);
            UNROLLED for (int j = 0; j < 6; j++) put_operands(out + (6 * i + j) * step, line[j]);
        }
    }
}

/* Aᵀ·m */
INLINE void output_line(const float *m, ptrdiff_t step, vec *out, ptrdiff_t out_step) {
    vec a = VEC(m + step) + VEC(m + 2 * step), b = VEC(m + step) - VEC(m + 2 * step);
    vec c = VEC(m + 3 * step) + VEC(m + 4 * step), e = VEC(m + 3 * step) - VEC(m + 4 * step);
    out[0] = VEC(m) + a + c;
    out[out_step] = P * b + Q * e;
    out[2 * out_step] = P * P * a + Q * Q * c;
    out[3 * out_step] = VEC(m + 5 * step) + P * P * P * b + Q * Q * Q * e;
}

/* Aᵀ·m·A for one vector of channels, whose point p is at m + p·step. */
INLINE void transform_output(const float *m, ptrdiff_t step, vec out[4][4]) {
    vec half[4][6];
    UNROLLED for (int j = 0; j < 6; j++) output_line(m + j * step, 6 * step, &half[0][j], 6);
    UNROLLED for (int i = 0; i < 4; i++) output_line((const float *)half[i], LANES, out[i], 1);
}

#endif
