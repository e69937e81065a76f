#include "planes.h"

#include "wide.h"

/* The compiler vectorises each loop once it knows the size and the channels, so all of this is inlined into a switch
 * over them, and that is compiled for wide vectors too. There is no FMA in it, which would round differently from
 * NumPy. */

INLINED void move_sample(bool join, void *samples, Depth depth, size_t at, float *value) {
    const float white = (float)depth.white, stored_white = (float)(depth.white << depth.shift);
    if (depth.size == sizeof(float) && join) ((float *)samples)[at] = *value;
    if (depth.size == sizeof(float) && !join) *value = ((float *)samples)[at];
    if (depth.size == 2 && join)
        ((uint16_t *)samples)[at] = (uint16_t)((int32_t)(clipped(*value) * white + 0.5f) << depth.shift);
    if (depth.size == 2 && !join) *value = (float)((uint16_t *)samples)[at] / stored_white;
    if (depth.size == 1 && join) ((uint8_t *)samples)[at] = (uint8_t)(int32_t)(clipped(*value) * UINT8_MAX + 0.5f);
    if (depth.size == 1 && !join) *value = (float)((uint8_t *)samples)[at] / UINT8_MAX;
}

INLINED void move_pixels(bool join, void *restrict pixels, Depth depth, size_t channels, size_t count,
                         float *restrict a, float *restrict b, float *restrict c, float *restrict d) {
    for (size_t i = 0; i < count; i++) {
        move_sample(join, pixels, depth, i * channels, &a[i]);
        if (channels > 1) move_sample(join, pixels, depth, i * channels + 1, &b[i]);
        if (channels > 2) move_sample(join, pixels, depth, i * channels + 2, &c[i]);
        if (channels > 3) move_sample(join, pixels, depth, i * channels + 3, &d[i]);
    }
}

INLINED void by_channels(bool join, void *pixels, Depth depth, size_t channels, ptrdiff_t step, size_t count,
                         float *const p[]) {
    switch (step == (ptrdiff_t)(channels * depth.size) ? channels : 0) {
    case 1: move_pixels(join, pixels, depth, 1, count, p[0], NULL, NULL, NULL); break;
    case 2: move_pixels(join, pixels, depth, 2, count, p[0], p[1], NULL, NULL); break;
    case 3: move_pixels(join, pixels, depth, 3, count, p[0], p[1], p[2], NULL); break;
    case 4: move_pixels(join, pixels, depth, 4, count, p[0], p[1], p[2], p[3]); break;
    default:
        for (size_t c = 0; c < channels; c++)
            for (size_t i = 0; i < count; i++)
                move_sample(join, (char *)pixels + (ptrdiff_t)i * step, depth, c, p[c] + i);
    }
}

INLINED void by_size(bool join, void *pixels, Depth depth, size_t channels, ptrdiff_t step, size_t count,
                     float *const runs[]) {
    switch (depth.size) {
    case 1: by_channels(join, pixels, (Depth){1, 0, 0}, channels, step, count, runs); break;
    case 2: by_channels(join, pixels, (Depth){2, depth.white, depth.shift}, channels, step, count, runs); break;
    default: by_channels(join, pixels, (Depth){sizeof(float), 0, 0}, channels, step, count, runs);
    }
}

WIDENED(split_pixels,
        (const void *pixels, Depth depth, size_t channels, ptrdiff_t step, size_t count, float *const runs[]),
        (pixels, depth, channels, step, count, runs)) {
    by_size(false, (void *)pixels, depth, channels, step, count, runs);
}

WIDENED(join_pixels, (void *pixels, Depth depth, size_t channels, ptrdiff_t step, size_t count, float *const runs[]),
        (pixels, depth, channels, step, count, runs)) {
    by_size(true, pixels, depth, channels, step, count, runs);
}

/* Without their signs, floats order as their bits do, with infinity and NaN on top. */
INLINED int32_t largest_bits(const float *values, size_t count) {
    int32_t largest = 0;
    for (size_t i = 0; i < count; i++) {
        int32_t bits;
        memcpy(&bits, &values[i], sizeof bits);
        bits &= INT32_MAX;
        largest = bits > largest ? bits : largest;
    }
    return largest;
}

WIDE static int32_t largest_bits_wide(const float *values, size_t count) {
    return largest_bits(values, count);
}

float largest_magnitude(const float *values, size_t count) {
    int32_t bits = CAN_GO_WIDE ? largest_bits_wide(values, count) : largest_bits(values, count);
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}
