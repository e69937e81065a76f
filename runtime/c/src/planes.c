#include "planes.h"

/* The compiler vectorises each loop once it knows the size and the channels, so all of this is inlined into a switch
 * over them, and that is compiled for wide vectors too. There is no FMA in it, which would round differently from
 * NumPy. */
#define INLINED static inline __attribute__((always_inline))

INLINED void move_sample(bool join, void *samples, size_t size, size_t at, float *value) {
    if (size == sizeof(float) && join) ((float *)samples)[at] = *value;
    if (size == sizeof(float) && !join) *value = ((float *)samples)[at];
    if (size == 2 && join) ((uint16_t *)samples)[at] = (uint16_t)(int32_t)(clipped(*value) * UINT16_MAX + 0.5f);
    if (size == 2 && !join) *value = (float)((uint16_t *)samples)[at] / UINT16_MAX;
    if (size == 1 && join) ((uint8_t *)samples)[at] = (uint8_t)(int32_t)(clipped(*value) * UINT8_MAX + 0.5f);
    if (size == 1 && !join) *value = (float)((uint8_t *)samples)[at] / UINT8_MAX;
}

INLINED void move_pixels(bool join, void *restrict pixels, size_t size, size_t channels, size_t count,
                         float *restrict a, float *restrict b, float *restrict c, float *restrict d) {
    for (size_t i = 0; i < count; i++) {
        move_sample(join, pixels, size, i * channels, &a[i]);
        if (channels > 1) move_sample(join, pixels, size, i * channels + 1, &b[i]);
        if (channels > 2) move_sample(join, pixels, size, i * channels + 2, &c[i]);
        if (channels > 3) move_sample(join, pixels, size, i * channels + 3, &d[i]);
    }
}

INLINED void by_channels(bool join, void *pixels, size_t size, size_t channels, size_t count, float *const p[]) {
    switch (channels) {
    case 1: move_pixels(join, pixels, size, 1, count, p[0], NULL, NULL, NULL); break;
    case 2: move_pixels(join, pixels, size, 2, count, p[0], p[1], NULL, NULL); break;
    case 3: move_pixels(join, pixels, size, 3, count, p[0], p[1], p[2], NULL); break;
    default: move_pixels(join, pixels, size, 4, count, p[0], p[1], p[2], p[3]);
    }
}

INLINED void by_size(bool join, void *pixels, size_t size, size_t channels, size_t count, float *const planes[]) {
    switch (size) {
    case 1: by_channels(join, pixels, 1, channels, count, planes); break;
    case 2: by_channels(join, pixels, 2, channels, count, planes); break;
    default: by_channels(join, pixels, sizeof(float), channels, count, planes);
    }
}

WIDE static void split_wide(void *pixels, size_t size, size_t channels, size_t count, float *const planes[]) {
    by_size(false, pixels, size, channels, count, planes);
}

WIDE static void join_wide(void *pixels, size_t size, size_t channels, size_t count, float *const planes[]) {
    by_size(true, pixels, size, channels, count, planes);
}

void split_pixels(const void *pixels, size_t size, size_t channels, size_t count, float *const planes[]) {
    if (CAN_GO_WIDE)
        split_wide((void *)pixels, size, channels, count, planes);
    else
        by_size(false, (void *)pixels, size, channels, count, planes);
}

void join_pixels(void *pixels, size_t size, size_t channels, size_t count, float *const planes[]) {
    if (CAN_GO_WIDE)
        join_wide(pixels, size, channels, count, planes);
    else
        by_size(true, pixels, size, channels, count, planes);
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
