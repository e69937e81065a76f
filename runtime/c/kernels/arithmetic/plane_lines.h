/* Lines of planes with repeated borders, and sums along them. A `row` is scratch, with MARGIN floats on each side. */
#ifndef PNEN_PLANE_LINES_H
#define PNEN_PLANE_LINES_H

#include "worker.h"

enum { MARGIN = 32 };

INLINE ptrdiff_t row_stride(ptrdiff_t width) {
    return round_up(width, LINE) + 2 * MARGIN;
}

/* Line `y` of plane `c` of the first image, or the nearest one. */
INLINE const float *line_of(const plane_stack *p, ptrdiff_t c, ptrdiff_t y) {
    return p->x + (c * p->height + nearest(y, p->height)) * p->width;
}

/* Repeats the ends of the `known` floats of a row, for half a margin before 0 and after `width`. */
INLINE void extend(float *row, ptrdiff_t known, ptrdiff_t width) {
    const float first = row[0], last = row[known - 1];
    for (ptrdiff_t x = -MARGIN / 2; x < 0; x++) row[x] = first;
    for (ptrdiff_t x = known; x < width + MARGIN / 2; x++) row[x] = last;
}

INLINE void copy_line(const plane_stack *p, ptrdiff_t c, ptrdiff_t y, ptrdiff_t width, float *row) {
    memcpy(row, line_of(p, c, y), (size_t)p->width * sizeof(float));
    extend(row, p->width, width);
}

/* Each column's sum over the `box` lines around `y`. */
INLINE void sum_lines(const plane_stack *p, ptrdiff_t c, ptrdiff_t y, int box, ptrdiff_t width, float *row) {
    const float *lines[WIDEST_BOX];
    for (int i = 0; i < box; i++) lines[i] = line_of(p, c, y + i - box / 2);
    for (ptrdiff_t x = 0; x < p->width; x += LANES) {
        vec sum = {0};
        for (int i = 0; i < box; i++) sum += load_some(lines[i] + x, p->width - x);
        VEC(row + x) = sum;
    }
    extend(row, p->width, width);
}

/* The sum of the `box` floats around each of a vector's. */
INLINE vec sum_around(const float *at, int box) {
    vec sum = VEC(at - box / 2);
    for (int i = 1; i < box; i++) sum += VEC(at - box / 2 + i);
    return sum;
}

#endif
