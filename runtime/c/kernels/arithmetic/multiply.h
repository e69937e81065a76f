/* A matrix product whose sums stay in registers. */
#ifndef PNEN_MULTIPLY_H
#define PNEN_MULTIPLY_H

#include "vectors/vectors.h"

/* A matrix of words, whose element (i, k) is at[i·row + k·col]. */
typedef struct {
    const float *at;
    ptrdiff_t row, col;
} matrix;

/* C (+)= A·B for `rows` ≤ ROWS rows and `vectors` ≤ MOST_VECTORS vectors of columns. Both must be constants, as must
 * `accumulate`. A and B hold operands. */
INLINE void multiply(int rows, int vectors, ptrdiff_t depth, matrix a, const float *b, ptrdiff_t b_row, float *c,
                     ptrdiff_t c_row, bool accumulate) {
    vec sum[ROWS][MOST_VECTORS];
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < vectors; j++) sum[i][j] = accumulate ? VEC(c + i * c_row + j * LANES) : (vec){0};
    for (ptrdiff_t k = 0; k < depth; k++)
        for (int i = 0; i < rows; i++)
            for (int j = 0; j < vectors; j++)
                sum[i][j] = add_product(sum[i][j], a.at + i * a.row + k * a.col, VEC(b + k * b_row + j * LANES));
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < vectors; j++) VEC(c + i * c_row + j * LANES) = sum[i][j];
}

#endif
