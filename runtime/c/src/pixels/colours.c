#include "colours.h"

#include "wide.h"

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

INLINED void move(const uint8_t *source, size_t from, uint8_t *target, size_t to, bool reversed, size_t count) {
    Block block;
    size_t i = 0;
    for (; i + BLOCK_REACH <= count; i += BLOCK_PIXELS) {
        memcpy(&block, source + i * from, sizeof block);
        block = moved(block, from, to, reversed);
        memcpy(target + i * to, &block, sizeof block);
    }
    for (; i < count; i++) {
        for (size_t c = 0; c < 3; c++) target[i * to + c] = source[i * from + (reversed ? 2 - c : c)];
        if (to == 4) target[i * to + 3] = UINT8_MAX;
    }
}

WIDENED(move_colours, (const uint8_t *source, size_t from, uint8_t *target, size_t to, bool reversed, size_t count),
        (source, from, target, to, reversed, count)) {
    if (from == to && !reversed) memcpy(target, source, count * from);
    if (from == to && reversed) move(source, 3, target, 3, true, count);
    if (from > to && reversed) move(source, 4, target, 3, true, count);
    if (from > to && !reversed) move(source, 4, target, 3, false, count);
    if (from < to && reversed) move(source, 3, target, 4, true, count);
    if (from < to && !reversed) move(source, 3, target, 4, false, count);
}

bool all_opaque(const uint8_t *pixels, size_t count) {
    uint32_t least = UINT32_MAX, pixel;
    for (size_t i = 0; i < count; i++) least &= (memcpy(&pixel, pixels + 4 * i, sizeof pixel), pixel);
    return ((const uint8_t *)&least)[3] == UINT8_MAX;
}
