/* Between colours and the samples of video: matrices and ranges, as ITU-T H.273 defines them, and halved chroma. */
#pragma once

#include "picture.h"

/* Fill in the fields from `coded` on. */
pnen_status set_coding(Picture *picture, pnen_matrix matrix, pnen_range range, const char *role);

/* In place, on a run of each of 1 or 3 `colours`. */
void apply_matrix(const Matrix *matrix, size_t colours, size_t count, float *const runs[]);

/* `own` becomes `share` of itself, and the rest of `other`. */
void blend(float *own, const float *other, float share, size_t count);

/* Chroma at 2 × `count` pixels, from `count` samples that have a neighbour on each side. */
void double_chroma(const float *half, Sampling sampling, size_t count, float *whole);

/* `count` samples, from the chroma of twice as many pixels that have a neighbour on the left. */
void halve_chroma(const float *whole, Sampling sampling, size_t count, float *half);
