/* What the kernels share whatever the instruction set. */
#ifndef PNEN_COMMON_H
#define PNEN_COMMON_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline, unused)) /* a hot loop that needs all the registers to itself */
#define UNROLLED _Pragma("GCC unroll 16")

enum { LINE = 16 }; /* the floats in a line of the cache */

INLINE ptrdiff_t round_up(ptrdiff_t value, ptrdiff_t multiple) {
    return (value + multiple - 1) / multiple * multiple;
}

INLINE ptrdiff_t smaller(ptrdiff_t a, ptrdiff_t b) {
    return a < b ? a : b;
}

/* The nearest of 0 to `count` − 1. */
INLINE ptrdiff_t nearest(ptrdiff_t index, ptrdiff_t count) {
    return index < 0 ? 0 : smaller(index, count - 1);
}

#endif
