/* The caller's pixels: checking a view of them, and moving runs of them to and from floats. */
#pragma once

#include "planes.h"
#include "pnen.h"

enum { LARGEST_SIDE = INT32_MAX };

/* `role` names the image in messages. The functions after this one take only images that it passed. */
pnen_status check_image(const pnen_image *image, const char *role);

/* 1 or 3. Channels count from red whatever the layout, and alpha is the one after the colours. */
static inline size_t colours_of(const pnen_image *image) {
    return image->layout == PNEN_GREY ? 1 : 3;
}
static inline bool has_alpha(const pnen_image *image) {
    return image->layout == PNEN_RGBA || image->layout == PNEN_BGRA;
}

static inline size_t channels_of(const pnen_image *image) {
    return colours_of(image) + has_alpha(image);
}

size_t pixel_size(const pnen_image *image);
void *pixel_at(const pnen_image *image, size_t y, size_t x);

bool images_overlap(const pnen_image *a, const pnen_image *b);
/* The caller frees the `data` of both. A new image has the layout and sample of `like`, and unset pixels. */
pnen_status new_image(const pnen_image *like, size_t width, size_t height, pnen_image *image);
pnen_status copy_image(const pnen_image *image, pnen_image *copy);

/* Whether it has alpha, and that is at its maximum everywhere. */
bool is_opaque(const pnen_image *image);

/* The largest magnitude of a float image, not finite if any sample is not; 1 for integers. */
float peak_of(const pnen_image *image);
bool all_finite(const float *values, size_t count);

/* `count` pixels of a row, to and from a run of floats for each channel; see planes.h. */
void load_run(const pnen_image *image, size_t y, size_t x, size_t count, float *const runs[]);
void store_run(const pnen_image *image, size_t y, size_t x, size_t count, float *const runs[]);
