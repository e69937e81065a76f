/* The description of a model that travels in every export; see spec.py. Sizes are in input pixels. */
#pragma once

#include "basics.h"

#define INPUT_NAME "input"
#define OUTPUT_NAME "output"
#define STRENGTH_NAME "strength"

enum { WORD_SIZE = 128, LARGEST_SCALE = 64 };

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
    Strength strength;
} ModelSpec;

static inline bool has_strength(const ModelSpec *spec) {
    return spec->strength.exponent > 0;
}

static inline bool can_be_tiled(const ModelSpec *spec) {
    return !same(spec->tiling, "never");
}
