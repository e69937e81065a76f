#include "sha256.h"

#include <stdio.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "hardware.h"

/* The fractions of the cube roots of the first 64 primes, and of the square roots of the first 8. */
static const uint32_t ROUND[64] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2};
static const uint32_t START[8] = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a,
                                  0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19};

static uint32_t turn(uint32_t x, int bits) {
    return x >> bits | x << (32 - bits);
}

static void absorb(uint32_t state[8], const uint8_t *block) {
    uint32_t w[64];
    for (int t = 0; t < 16; t++, block += 4)
        w[t] = (uint32_t)block[0] << 24 | (uint32_t)block[1] << 16 | (uint32_t)block[2] << 8 | block[3];
    for (int t = 16; t < 64; t++) {
        uint32_t far = w[t - 15], near = w[t - 2];
        w[t] = w[t - 16] + (turn(far, 7) ^ turn(far, 18) ^ far >> 3) + w[t - 7] +
               (turn(near, 17) ^ turn(near, 19) ^ near >> 10);
    }
    uint32_t a = state[0], b = state[1], c = state[2], d = state[3];
    uint32_t e = state[4], f = state[5], g = state[6], h = state[7];
    for (int t = 0; t < 64; t++) {
        uint32_t t1 = h + (turn(e, 6) ^ turn(e, 11) ^ turn(e, 25)) + ((e & f) ^ (~e & g)) + ROUND[t] + w[t];
        uint32_t t2 = (turn(a, 2) ^ turn(a, 13) ^ turn(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
        h = g, g = f, f = e, e = d + t1, d = c, c = b, b = a, a = t1 + t2;
    }
    const uint32_t mixed[8] = {a, b, c, d, e, f, g, h};
    for (int i = 0; i < 8; i++) state[i] += mixed[i];
}

#ifdef __x86_64__
/* Several times as fast, which takes a third or more off loading a large network. */
__attribute__((target("sha,ssse3"))) static void absorb_natively(uint32_t s[8], const uint8_t *block) {
    const __m128i big_endian = _mm_set_epi64x(0x0c0d0e0f08090a0b, 0x0405060700010203);
    const __m128i old_abef = _mm_set_epi32((int)s[0], (int)s[1], (int)s[4], (int)s[5]);
    const __m128i old_cdgh = _mm_set_epi32((int)s[2], (int)s[3], (int)s[6], (int)s[7]);
    __m128i abef = old_abef, cdgh = old_cdgh, w[16];
    for (int t = 0; t < 16; t++) { /* four rounds each */
        w[t] = t < 4 ? _mm_shuffle_epi8(_mm_loadu_si128((const void *)(block + 16 * t)), big_endian)
                     : _mm_sha256msg2_epu32(_mm_add_epi32(_mm_sha256msg1_epu32(w[t - 4], w[t - 3]),
                                                          _mm_alignr_epi8(w[t - 1], w[t - 2], 4)),
                                            w[t - 1]);
        const __m128i words = _mm_add_epi32(w[t], _mm_loadu_si128((const void *)(ROUND + 4 * t)));
        cdgh = _mm_sha256rnds2_epu32(cdgh, abef, words);
        abef = _mm_sha256rnds2_epu32(abef, cdgh, _mm_shuffle_epi32(words, 0x0e));
    }
    const __m128i sums[] = {_mm_add_epi32(abef, old_abef), _mm_add_epi32(cdgh, old_cdgh)};
    uint32_t lanes[8];
    memcpy(lanes, sums, sizeof lanes);
    for (int i = 0; i < 8; i++) s[i] = lanes[(int[]){3, 2, 7, 6, 1, 0, 5, 4}[i]];
}
#else
#define absorb_natively absorb
#endif

void sha256_hex(Bytes content, char hex[SHA256_HEX_SIZE]) {
    uint32_t state[8];
    memcpy(state, START, sizeof state);
    size_t rest = content.size % 64, whole = content.size - rest;
    const bool native = cpu_has_sha();
    for (size_t at = 0; at < whole; at += 64) (native ? absorb_natively : absorb)(state, content.data + at);

    uint8_t tail[128] = {0};
    size_t padded = rest < 56 ? 64 : 128;
    memcpy(tail, content.data + whole, rest);
    tail[rest] = 0x80;
    for (size_t i = 0; i < 8; i++) tail[padded - 1 - i] = (uint8_t)((uint64_t)content.size * 8 >> 8 * i);
    for (size_t at = 0; at < padded; at += 64) absorb(state, tail + at);
    for (int i = 0; i < 8; i++) snprintf(hex + 8 * i, 9, "%08x", (unsigned)state[i]);
}
