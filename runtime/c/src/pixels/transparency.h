/* Replacing the colour under fully transparent pixels, which is arbitrary, by a continuation of the visible colours.
 *
 * This is the pull-push of Gortler et al., "The Lumigraph" (1996): halve the image, averaging only what is visible,
 * until nothing is hidden; then enlarge it again into the holes of each level. Tiles take the last step for themselves
 * from one backdrop, so the fill does not depend on how the image is cut. */
#pragma once

#include "picture.h"

/* The filled image at half its size. A cell holds up to three colours times a weight, and then the weight. */
typedef struct {
    float (*cells)[4];
    size_t height, width;
} Backdrop;

/* `cells` is null if nothing is hidden, or nothing visible: such a fourth channel is padding. Whatever the result, the
 * caller frees it. */
pnen_status backdrop_of(const Picture *image, Backdrop *backdrop);

/* Fill the hidden ones of `count` pixels from (y, x), which are given as runs of the `colours` and of alpha. */
void fill_hidden(const Backdrop *backdrop, size_t colours, size_t y, size_t x, size_t count, float *const runs[]);
