/* For plain loops over pixels, which the compiler vectorises. A function marked WIDE is compiled for the widest vectors
 * that pay, and may be called only if CAN_GO_WIDE. */
#ifndef PNEN_LOOPS_H
#define PNEN_LOOPS_H

#include <stdbool.h>

#if defined(__x86_64__)
#define WIDE __attribute__((target("avx2")))
#define CAN_GO_WIDE __builtin_cpu_supports("avx2")
#elif defined(__aarch64__) /* NEON is always there, and its loads and stores interleave channels by themselves */
#define WIDE
#define CAN_GO_WIDE true
#else
#define WIDE
#define CAN_GO_WIDE false
#endif

#endif
