/* The description of a model that travels in every export. Sizes are in input pixels. */
#pragma once

#include "base/basics.h"

#define INPUT_NAME "input"
#define OUTPUT_NAME "output"
#define STRENGTH_NAME "strength"
#define STATE_NAME "state"
#define NEXT_STATE_NAME "next_state"
#define SETTING_PREFIX "set/"

enum { WORD_SIZE = 128, LARGEST_SCALE = 64, MOST_SETTINGS = 8 };

typedef struct {
    double low, high, exponent; /* all 0 for a model that has no strength */
    bool mixes;
} Strength;

typedef struct {
    char task[WORD_SIZE], attention[WORD_SIZE], tiling[WORD_SIZE];
    size_t channels, scale;
    size_t align;    /* a tile that starts on a multiple of this sees the same windows as the whole image */
    size_t context;  /* what a tile needs on each side beyond the part that is kept */
    size_t max_side; /* the graph takes no longer side, or 0 for any */
    size_t max_height, max_width; /* a graph of one oblong size takes this much too, or both are 0 */
    double global_scores;         /* with global attention, an image of P pixels computes this many times P² scores */
    size_t memory_frames;         /* that a model with memory needs to settle in a clip, or 0 */
    Strength strength;
    struct {
        char name[WORD_SIZE];
        double value;
    } settings[MOST_SETTINGS]; /* more inputs of the graph, each one number with a default */
    size_t setting_count;
} ModelSpec;

static inline bool has_strength(const ModelSpec *spec) {
    return spec->strength.exponent > 0;
}

/* With memory, the picture is followed by the network's last result and a plane of ones, or else by zeros. */
static inline size_t input_channels(const ModelSpec *spec) {
    return spec->memory_frames ? 2 * spec->channels + 1 : spec->channels;
}

static inline bool can_be_tiled(const ModelSpec *spec) {
    return !same(spec->tiling, "never");
}

/* Tiles do not shrink below this, where eight ninths of the work is context. */
static inline size_t smallest_side(const ModelSpec *spec) {
    return 3 * spec->context;
}
static inline uint64_t smallest_tile(const ModelSpec *spec) {
    return (uint64_t)smallest_side(spec) * smallest_side(spec);
}

/* The most pixels that a network may pad a tile to, which is what its memory goes by. */
static inline uint64_t padded_pixels(size_t height, size_t width, const ModelSpec *spec) {
    return (uint64_t)divide_up(height, spec->align) * spec->align * divide_up(width, spec->align) * spec->align;
}
