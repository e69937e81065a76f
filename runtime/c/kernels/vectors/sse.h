/* What every x86 instruction set has in common. `vectors.h` describes the operations. */
#ifndef PNEN_SSE_H
#define PNEN_SSE_H

#include <immintrin.h>

#include "types.h"

INLINE quad low_halves(quad a, quad b) {
    return _mm_movelh_ps(a, b);
}

INLINE quad high_halves(quad a, quad b) {
    return _mm_movehl_ps(b, a);
}

INLINE void transpose(quad rows[4]) {
    _MM_TRANSPOSE4_PS(rows[0], rows[1], rows[2], rows[3]);
}

INLINE uint64_t flush_denormals(void) {
    const unsigned saved = _mm_getcsr();
    _mm_setcsr(saved | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON);
    return saved;
}

INLINE void restore_float_modes(uint64_t saved) {
    _mm_setcsr((unsigned)saved);
}

#endif
