/* Matrix products on a panel of queries, which lie across the vector lanes. */
#ifndef PNEN_PANELS_H
#define PNEN_PANELS_H

#include "multiply.h"

enum { VECTORS = PANEL_VECTORS, PANEL = VECTORS * LANES };

/* `multiply` for any number of rows, with B and C one panel wide. */
INLINE void multiply_rows(ptrdiff_t rows, ptrdiff_t depth, matrix a, const float *b, float *c, bool accumulate) {
    for (; rows >= ROWS && rows != 8; rows -= ROWS, a.at += ROWS * a.row, c += ROWS * PANEL)
        multiply(ROWS, VECTORS, depth, a, b, PANEL, c, PANEL, accumulate);
    for (; rows >= 4; rows -= 4, a.at += 4 * a.row, c += 4 * PANEL)
        multiply(4, VECTORS, depth, a, b, PANEL, c, PANEL, accumulate);
    for (; rows; rows--, a.at += a.row, c += PANEL) multiply(1, VECTORS, depth, a, b, PANEL, c, PANEL, accumulate);
}

#endif
