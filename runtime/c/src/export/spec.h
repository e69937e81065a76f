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
    size_t context;  /* what a tile needs on each side beyond the part that is kept: a multiple of align / 2 */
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

/* A model with memory gives its result, and then planes that only the next frame reads. Together they are its state. */
static inline size_t state_planes(size_t channels) {
    return 2 * channels + 1;
}
static inline size_t output_channels(const ModelSpec *spec) {
    return spec->memory_frames ? state_planes(spec->channels) : spec->channels;
}

/* With memory, the picture is followed by the last state, or else by zeros. */
static inline size_t input_channels(const ModelSpec *spec) {
    return spec->channels + (spec->memory_frames ? output_channels(spec) : 0);
}

static inline bool can_be_tiled(const ModelSpec *spec) {
    return !same(spec->tiling, "never");
}

static inline size_t aligned(size_t length, const ModelSpec *spec) {
    return divide_up(length, spec->align) * spec->align;
}
static inline size_t aligned_context(const ModelSpec *spec) {
    return aligned(spec->context, spec);
}

/* Tiles do not shrink below this, where up to eight ninths of the work is context. */
static inline size_t smallest_side(const ModelSpec *spec) {
    return aligned_context(spec) + 2 * spec->context;
}
static inline uint64_t smallest_tile(const ModelSpec *spec) {
    return (uint64_t)smallest_side(spec) * smallest_side(spec);
}

/* The most pixels that a network may pad a tile to, which is what its memory goes by. */
static inline uint64_t padded_pixels(size_t height, size_t width, const ModelSpec *spec) {
    return (uint64_t)aligned(height, spec) * aligned(width, spec);
}
