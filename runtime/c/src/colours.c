#include "colours.h"

#include "../kernels/vectors/loops.h"

#define INLINED static inline __attribute__((always_inline))

/* Compilers vectorise a stride of three poorly, so four pixels at a time go through one shuffle of bytes. */
typedef uint8_t Block __attribute__((vector_size(16)));
#ifdef __clang__
#define SHUFFLED(block, ...) __builtin_shufflevector(block, block, __VA_ARGS__)
#else
#define SHUFFLED(block, ...) __builtin_shuffle(block, (Block){__VA_ARGS__})
#endif

enum { BLOCK_PIXELS = 4, BLOCK_REACH = 6 /* the pixels of three bytes that a block touches */ };

static const Block ALPHAS = {0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255};

INLINED Block moved(Block b, size_t from, size_t to, bool reversed) {
    if (from == to) return SHUFFLED(b, 2, 1, 0, 5, 4, 3, 8, 7, 6, 11, 10, 9, 12, 13, 14, 15);
    if (from == 4 && reversed) return SHUFFLED(b, 2, 1, 0, 6, 5, 4, 10, 9, 8, 14, 13, 12, 0, 0, 0, 0);
    if (from == 4) return SHUFFLED(b, 0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0);
    if (reversed) return SHUFFLED(b, 2, 1, 0, 0, 5, 4, 3, 0, 8, 7, 6, 0, 11, 10, 9, 0) | ALPHAS;
    return SHUFFLED(b, 0, 1, 2, 0, 3, 4, 5, 0, 6, 7, 8, 0, 9, 10, 11, 0) | ALPHAS;
}

/* Pixels of `from` bytes to pixels of `to` bytes. Whether the first were opaque. */
INLINED bool move(const uint8_t *source, size_t from, uint8_t *target, size_t to, bool reversed, size_t count) {
    Block least = ALPHAS, block;
    size_t i = 0;
    for (; i + BLOCK_REACH <= count; i += BLOCK_PIXELS) {
        memcpy(&block, source + i * from, sizeof block);
        if (from == 4) least &= block;
        block = moved(block, from, to, reversed);
        memcpy(target + i * to, &block, sizeof block);
    }
    unsigned alpha = least[3] & least[7] & least[11] & least[15];
    for (; i < count; i++) {
        for (size_t c = 0; c < 3; c++) target[i * to + c] = source[i * from + (reversed ? 2 - c : c)];
        if (from == 4) alpha &= source[i * from + 3];
        if (to == 4) target[i * to + 3] = UINT8_MAX;
    }
    return alpha == UINT8_MAX;
}

INLINED bool by_layout(const uint8_t *source, size_t from, uint8_t *target, size_t to, bool reversed, size_t count) {
    if (from == to) return move(source, 3, target, 3, true, count);
    if (from == 4) return reversed ? move(source, 4, target, 3, true, count) : move(source, 4, target, 3, false, count);
    return reversed ? move(source, 3, target, 4, true, count) : move(source, 3, target, 4, false, count);
}

WIDE static bool move_wide(const uint8_t *source, size_t from, uint8_t *target, size_t to, bool reversed,
                           size_t count) {
    return by_layout(source, from, target, to, reversed, count);
}

static bool move_pixels(const uint8_t *source, size_t from, uint8_t *target, size_t to, bool reversed, size_t count) {
    if (from == to && !reversed) return memcpy(target, source, count * from), true;
    return CAN_GO_WIDE ? move_wide(source, from, target, to, reversed, count)
                       : by_layout(source, from, target, to, reversed, count);
}

bool take_colours(const uint8_t *pixels, size_t channels, bool reversed, size_t count, uint8_t *colours) {
    return move_pixels(pixels, channels, colours, smaller(channels, 3), reversed, count);
}

void give_colours(uint8_t *pixels, size_t channels, bool reversed, size_t count, const uint8_t *colours) {
    move_pixels(colours, smaller(channels, 3), pixels, channels, reversed, count);
}

INLINED void interleave(const uint8_t *r, const uint8_t *g, const uint8_t *b, size_t count, uint8_t *restrict rgb) {
    for (size_t i = 0; i < count; i++) rgb[3 * i] = r[i], rgb[3 * i + 1] = g[i], rgb[3 * i + 2] = b[i];
}

WIDE static void interleave_wide(const uint8_t *r, const uint8_t *g, const uint8_t *b, size_t count, uint8_t *rgb) {
    interleave(r, g, b, count, rgb);
}

void interleave_colours(const uint8_t *red, const uint8_t *green, const uint8_t *blue, size_t count, uint8_t *colours) {
    if (CAN_GO_WIDE)
        interleave_wide(red, green, blue, count, colours);
    else
        interleave(red, green, blue, count, colours);
}

bool all_opaque(const void *pixels, size_t size, size_t channels, size_t count) {
    if (size == sizeof(float)) {
        bool opaque = true;
        for (size_t i = 1; i <= count; i++) opaque &= ((const float *)pixels)[i * channels - 1] == 1;
        return opaque;
    }
    /* A block holds whole pixels, so each of its bytes is of alpha in all blocks or in none. */
    const uint8_t *bytes = pixels;
    size_t pixel = size * channels, length = pixel * count, at = 0;
    Block least = ~(Block){0}, block;
    for (; at + sizeof block <= length; at += sizeof block) least &= (memcpy(&block, bytes + at, sizeof block), block);
    for (size_t i = 0; at + i < length; i++) least[i] &= bytes[at + i];
    for (size_t end = pixel; end <= sizeof least; end += pixel)
        if ((least[end - 1] & least[end - size]) != UINT8_MAX) return false;
    return true;
}
