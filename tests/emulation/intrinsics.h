/* The AVX-512 and AMX intrinsics that the kernels use, in plain C after Intel's pseudocode. With this included first,
 * the kernels' own source runs on any CPU with AVX2. It checks their logic, and says nothing of their speed. */
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#undef __AVX512F__
#define __AVX512F__ 1

typedef float floats16 __attribute__((vector_size(64)));
typedef uint16_t halves32 __attribute__((vector_size(64)));

static inline floats16 max_ps(floats16 a, floats16 b) {
    for (int i = 0; i < 16; i++) b[i] = a[i] > b[i] ? a[i] : b[i];
    return b;
}

static inline floats16 min_ps(floats16 a, floats16 b) {
    for (int i = 0; i < 16; i++) b[i] = a[i] < b[i] ? a[i] : b[i];
    return b;
}

static inline floats16 sqrt_ps(floats16 x) {
    for (int i = 0; i < 16; i++) x[i] = _mm_sqrt_ss(_mm_set_ss(x[i]))[0];
    return x;
}

static inline void mask_storeu_ps(float *y, uint16_t mask, floats16 x) {
    for (int i = 0; i < 16; i++)
        if (mask >> i & 1) y[i] = x[i];
}

static inline floats16 maskz_loadu_ps(uint16_t mask, const float *x) {
    floats16 loaded = {0};
    for (int i = 0; i < 16; i++)
        if (mask >> i & 1) loaded[i] = x[i];
    return loaded;
}

static inline uint16_t narrowed(float x) {
    uint32_t word;
    memcpy(&word, &x, 4);
    return (uint16_t)(isnan(x) ? word >> 16 | 0x40 : (word + 0x7fff + (word >> 16 & 1)) >> 16);
}

static inline halves32 cvtne2ps_pbh(floats16 high, floats16 low) {
    halves32 both = {0};
    for (int i = 0; i < 16; i++) both[i] = narrowed(low[i]), both[16 + i] = narrowed(high[i]);
    return both;
}

typedef uint16_t halves16 __attribute__((vector_size(32)));
typedef uint32_t words16 __attribute__((vector_size(64)));

static inline halves16 cvtneps_pbh(floats16 x) {
    halves16 narrow = {0};
    for (int i = 0; i < 16; i++) narrow[i] = narrowed(x[i]);
    return narrow;
}

__attribute__((unused, noinline)) static floats16 dpbf16_ps(floats16 sum, words16 a, words16 b) {
    return sum + (floats16)(a & 0xffff0000u) * (floats16)(b & 0xffff0000u) + (floats16)(a << 16) * (floats16)(b << 16);
}

static inline halves32 permutexvar_epi16(halves32 order, halves32 x) {
    for (int i = 0; i < 32; i++) order[i] = x[order[i] & 31];
    return order;
}

typedef union {
    float floats[16];
    uint16_t halves[32];
} tile_row;

static _Thread_local tile_row registers[8][16];
static _Thread_local int configured;

/* A real CPU faults on a tile that has not been configured. */
static inline tile_row *tile_register(int index) {
    if (!configured) abort();
    return registers[index];
}

/* Only palette 1 with eight full tiles, byte for byte. */
static inline void tile_loadconfig(const void *config) {
    uint8_t expected[64] = {1};
    for (int i = 0; i < 8; i++) expected[16 + 2 * i] = 64, expected[48 + i] = 16;
    configured = !memcmp(config, expected, 64);
    memset(registers, 0, sizeof registers);
}

static inline void tile_loadd(int index, const void *base, ptrdiff_t stride) {
    for (int i = 0; i < 16; i++) memcpy(tile_register(index) + i, (const char *)base + i * stride, 64);
}

static inline void tile_stored(int index, void *base, ptrdiff_t stride) {
    for (int i = 0; i < 16; i++) memcpy((char *)base + i * stride, tile_register(index) + i, 64);
}

__attribute__((unused, no_sanitize("address", "undefined"))) static void tile_dpbf16ps(int sums, int left, int right) {
    tile_row *c = tile_register(sums);
    const tile_row *a = tile_register(left), *b = tile_register(right);
    for (int m = 0; m < 16; m++)
        for (int k = 0; k < 32; k++)
            for (int n = 0; n < 16; n++) {
                const union {
                    uint32_t words[2];
                    float floats[2];
                } wide = {{(uint32_t)a[m].halves[k] << 16, (uint32_t)b[k / 2].halves[2 * n + k % 2] << 16}};
                c[m].floats[n] += wide.floats[0] * wide.floats[1];
            }
}

#undef _tile_loadd
#undef _tile_stored
#undef _tile_zero
#undef _tile_dpbf16ps
#define _mm512_max_ps max_ps
#define _mm512_min_ps min_ps
#define _mm512_sqrt_ps sqrt_ps
#define _mm512_mask_storeu_ps mask_storeu_ps
#define _mm512_maskz_loadu_ps maskz_loadu_ps
#define _mm512_cvtneps_pbh(x) (__m256bh) cvtneps_pbh(x)
#define _mm512_dpbf16_ps(sum, a, b) dpbf16_ps(sum, (words16)(a), (words16)(b))
#define _mm512_cvtne2ps_pbh cvtne2ps_pbh
#define _mm512_permutexvar_epi16(order, x) permutexvar_epi16((halves32)(order), (halves32)(x))
#define _tile_loadconfig tile_loadconfig
#define _tile_release() (configured = 0)
#define _tile_loadd tile_loadd
#define _tile_stored tile_stored
#define _tile_zero(index) memset(tile_register(index), 0, sizeof registers[0])
#define _tile_dpbf16ps tile_dpbf16ps
