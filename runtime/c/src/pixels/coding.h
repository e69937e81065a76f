/* Between colours and the samples of video: matrices and ranges, as ITU-T H.273 defines them, and halved chroma. */
#pragma once

#include "picture.h"

/* Fill in the fields from `coded` on. */
pnen_status set_coding(Picture *picture, pnen_matrix matrix, pnen_range range, const char *role);

/* In place, on a run of each of 1 or 3 `colours`. */
void apply_matrix(const Matrix *matrix, size_t colours, size_t count, float *const runs[]);

/* `own` becomes `share` of itself, and the rest of `other`. */
void blend(float *own, const float *other, float share, size_t count);

/* `own` gains `weight` × (`plus` − `minus`). Either may be `own`. */
void add_difference(float *own, const float *plus, const float *minus, float weight, size_t count);

/* Halving undoes doubling exactly, so chroma that a model leaves alone is not blurred. Cosited samples are doubled
 * linearly, and halved by LeGall's filter. Centred ones get their neighbours' slope, and are halved by the mean. */
enum { REACH = 2, TAPS = 2 * REACH + 1 };
static const float CENTRED_SLOPE = 0.125f;
static const float HALVING[][TAPS] = {
    [WHOLE] = {0, 0, 1, 0, 0}, [COSITED] = {-0.125f, 0.25f, 0.75f, 0.25f, -0.125f}, [CENTRED] = {0, 0, 0.5f, 0.5f, 0}};

/* The pixel that stands in for the one at `place`, which may be up to REACH outside a line of `size`. */
static inline size_t within(ptrdiff_t place, size_t size, Sampling sampling) {
    const ptrdiff_t last = (ptrdiff_t)size - 1;
    while (sampling == COSITED && last && (place < 0 || place > last)) place = place < 0 ? -place : 2 * last - place;
    return (size_t)(place < 0 ? 0 : place > last ? last : place);
}

/* Chroma at 2 × `count` pixels, from `count` samples that have a neighbour on each side. */
void double_chroma(const float *half, Sampling sampling, size_t count, float *whole);

/* `count` samples, for every other pixel. The first and the last of those have REACH neighbours. */
void halve_chroma(const float *whole, Sampling sampling, size_t count, float *half);
