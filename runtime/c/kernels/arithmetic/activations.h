/* The exponential, and the functions that may follow a convolution. NaN stays NaN in each. */
#ifndef PNEN_ACTIVATIONS_H
#define PNEN_ACTIVATIONS_H

#include "kernels.h"
#include "vectors/vectors.h"

/* e^x for x ≤ 0, within 3e-7 of itself near 0. */
INLINE vec exponential(vec x) {
    const float rounder = 12582912 + 127; /* 1.5·2²³ leaves the whole part in the low bits; 127 is the bias */
    x = at_least((vec){0} - 100, x * 1.44269504f);
    const vec shifted = x + rounder, f = x - (shifted - rounder);
    const vec high = (1.3276472e-3f * f + 9.6755413e-3f) * f + 5.5507133e-2f;
    return (((high * f + 0.24022120f) * f + 0.69314697f) * f + 1) * (vec)((bits)shifted << 23);
}

INLINE vec choose(bits condition, vec yes, vec no) {
    return (vec)((condition & (bits)yes) | (~condition & (bits)no));
}

INLINE vec magnitude(vec x) {
    return (vec)((bits)x & 0x7fffffffu);
}

INLINE vec sigmoid(vec x) {
    const vec small = exponential(-magnitude(x));
    return choose((bits)(x < 0), small, (vec){0} + 1) / (1 + small);
}

/* By Abramowitz and Stegun's formula 7.1.26 for erfc, which is within 1.5e-7. */
INLINE vec gelu(vec x) {
    const vec z = magnitude(x) * 0.70710678f, t = 1 / (1 + 0.3275911f * z);
    const vec series = (((1.061405429f * t - 1.453152027f) * t + 1.421413741f) * t - 0.284496736f) * t + 0.254829592f;
    const vec tail = 0.5f * series * t * exponential(-z * z);
    return x * choose((bits)(x < 0), tail, 1 - tail);
}

/* `slopes` are PReLU's. */
INLINE vec activate(int kind, const float *slopes, vec x) {
    if (kind == RELU) return at_least((vec){0}, x);
    if (kind == PRELU) return choose((bits)(x < 0), x * VEC(slopes), x);
    if (kind == SILU) return x * sigmoid(x);
    if (kind == GELU) return gelu(x);
    return x;
}

#endif
