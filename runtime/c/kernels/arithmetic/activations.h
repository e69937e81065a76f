/* The exponential, and the functions that may follow a convolution. NaN stays NaN in each. */
#ifndef PNEN_ACTIVATIONS_H
#define PNEN_ACTIVATIONS_H

#include "kernels.h"
#include "vectors/vectors.h"

/* 2^x for x from −126 to 127, within 3e-7 of itself near 0. */
INLINE vec power_of_two(vec x) {
    const float rounder = 12582912 + 127; /* 1.5·2²³ leaves the whole part in the low bits; 127 is the bias */
    const vec shifted = x + rounder, f = x - (shifted - rounder);
    const vec high = (1.3276472e-3f * f + 9.6755413e-3f) * f + 5.5507133e-2f;
    return (((high * f + 0.24022120f) * f + 0.69314697f) * f + 1) * (vec)((bits)shifted << 23);
}

static const float LOG2_E = 1.44269504f;

/* e^x for x ≤ 0. */
INLINE vec exponential(vec x) {
    return power_of_two(at_least((vec){0} - 100, x * LOG2_E));
}

/* 2^x for any x, with x held to where the result's square is still finite. */
INLINE vec bounded_power(vec x) {
    return power_of_two(at_most((vec){0} + 60, at_least((vec){0} - 60, x)));
}

INLINE vec choose(bits condition, vec yes, vec no) {
    return (vec)((condition & (bits)yes) | (~condition & (bits)no));
}

INLINE vec magnitude(vec x) {
    return (vec)((bits)x & 0x7fffffffu);
}

INLINE vec times_sigmoid(vec factor, vec x) {
    return factor / (1 + bounded_power(x * -LOG2_E));
}

INLINE vec sigmoid(vec x) {
    return times_sigmoid((vec){0} + 1, x);
}

/* x·tanh(log(1 + eˣ)), with one exponential. */
INLINE vec mish(vec x) {
    const vec e = bounded_power(x * LOG2_E), n = e * (e + 2);
    return x * (n / (n + 2));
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
    if (kind == SILU) return times_sigmoid(x, x);
    if (kind == GELU) return gelu(x);
    if (kind == MISH) return mish(x);
    return x;
}

INLINE vec activate_with(int kind, const float *slopes, vec sum, vec residual) {
    if (kind == GATE) return times_sigmoid(residual, sum);
    if (kind == SPAN_GATE) return (sum + residual) * (sigmoid(sum) - 0.5f);
    return activate(kind, slopes, sum + residual);
}

#endif
