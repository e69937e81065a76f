/* Vectors of LANES floats, which the including header has defined. C's operators work on them, lane by lane. */
#ifndef PNEN_TYPES_H
#define PNEN_TYPES_H

#include "common.h"

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef unsigned bits __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define VEC(pointer) (*(vec *)(pointer))

/* Four floats on any instruction set, for moving pixels between planes and channels. */
typedef float quad __attribute__((vector_size(16), aligned(4), may_alias));
#define QUAD(pointer) (*(quad *)(pointer))

typedef uint16_t bf16 __attribute__((may_alias));
typedef uint32_t bf16_pair __attribute__((may_alias)); /* the even one in the low half */
typedef bf16_pair pairs __attribute__((vector_size(4 * LANES), aligned(2), may_alias));

enum { DEPTH = 2 * LANES }; /* the BF16 numbers in a vector */
enum { ROWS = 6 };          /* of a matrix product, whose sums stay in registers */

#endif
