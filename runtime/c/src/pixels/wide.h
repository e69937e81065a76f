/* Loops over pixels that are compiled twice: for any CPU, and for the widest vectors that pay. */
#pragma once

#include "vectors/loops.h"

#define INLINED static inline __attribute__((always_inline))

/* Begins the definition of `void name parameters`, whose body follows. `arguments` are the parameters' names. */
#define WIDENED(name, parameters, arguments)                                                                           \
    INLINED void name##_body parameters;                                                                               \
    WIDE static void name##_wide parameters {                                                                          \
        name##_body arguments;                                                                                         \
    }                                                                                                                  \
    void name parameters {                                                                                             \
        if (CAN_GO_WIDE)                                                                                               \
            name##_wide arguments;                                                                                     \
        else                                                                                                           \
            name##_body arguments;                                                                                     \
    }                                                                                                                  \
    INLINED void name##_body parameters
