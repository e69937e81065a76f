#include "pixels.h"

#include <math.h>
#include <stdlib.h>

#include "colours.h"
#include "error.h"

static size_t sample_size(const pnen_image *image) {
    return image->sample == PNEN_U8 ? 1 : image->sample == PNEN_U16 ? 2 : 4;
}
size_t pixel_size(const pnen_image *image) {
    return channels_of(image) * sample_size(image);
}
static size_t row_size(const pnen_image *image) {
    return image->width * pixel_size(image);
}
static size_t pitch(const pnen_image *image) {
    return image->stride < 0 ? -(size_t)image->stride : (size_t)image->stride;
}
static char *row_at(const pnen_image *image, size_t y) {
    return (char *)image->data + (ptrdiff_t)y * image->stride;
}
void *pixel_at(const pnen_image *image, size_t y, size_t x) {
    return row_at(image, y) + x * pixel_size(image);
}

/* The addresses from the image's lowest byte to past its highest. False if they do not all exist. */
static bool extent(const pnen_image *image, uintptr_t *low, uintptr_t *high) {
    ptrdiff_t rows, size;
    return !__builtin_mul_overflow(image->height - 1, pitch(image), &rows) &&
           !__builtin_add_overflow(rows, row_size(image), &size) &&
           !__builtin_sub_overflow((uintptr_t)image->data, image->stride < 0 ? rows : 0, low) &&
           !__builtin_add_overflow(*low, size, high);
}

pnen_status check_image(const pnen_image *image, const char *role) {
    const pnen_status bad = PNEN_ERROR_ARGUMENT;
    if (!image || !image->data) return fail(bad, "the %s%s is null", role, image ? "'s data" : "");
    if (image->layout < PNEN_GREY || image->layout > PNEN_BGRA)
        return fail(bad, "the %s has the unknown layout %d", role, (int)image->layout);
    if (image->sample < PNEN_U8 || image->sample > PNEN_F32)
        return fail(bad, "the %s has the unknown sample type %d", role, (int)image->sample);
    if (!image->width || !image->height || larger(image->width, image->height) > smaller(LARGEST_SIDE, SIZE_MAX / 16))
        return fail(bad, "the %s is %zux%zu; each side must be 1 to %d", role, image->width, image->height,
                    LARGEST_SIDE);
    if (pitch(image) < row_size(image))
        return fail(bad, "the %s's stride is %td bytes, and a row needs %zu", role, image->stride, row_size(image));
    if (((uintptr_t)image->data | pitch(image)) % sample_size(image))
        return fail(bad, "the %s's data and stride must be multiples of %zu, the size of a sample", role,
                    sample_size(image));
    uintptr_t low, high;
    if (!extent(image, &low, &high))
        return fail(bad, "the %s's %zu rows of %td bytes overflow the address space", role, image->height,
                    image->stride);
    return PNEN_OK;
}

bool images_overlap(const pnen_image *a, const pnen_image *b) {
    uintptr_t a_low, a_high, b_low, b_high;
    return extent(a, &a_low, &a_high) && extent(b, &b_low, &b_high) && a_low < b_high && b_low < a_high;
}

pnen_status new_image(const pnen_image *like, size_t width, size_t height, pnen_image *image) {
    *image = (pnen_image){NULL, width, height, 0, like->layout, like->sample};
    ptrdiff_t size;
    if (__builtin_mul_overflow(width, pixel_size(like), &image->stride) ||
        __builtin_mul_overflow(height, image->stride, &size) || !(image->data = malloc((size_t)size)))
        return out_of_memory();
    return PNEN_OK;
}

pnen_status copy_image(const pnen_image *image, pnen_image *copy) {
    TRY(new_image(image, image->width, image->height, copy));
    for (size_t y = 0; y < image->height; y++) memcpy(row_at(copy, y), row_at(image, y), row_size(image));
    return PNEN_OK;
}

bool is_opaque(const pnen_image *image) {
    for (size_t y = 0; y < image->height; y++)
        if (!has_alpha(image) || !all_opaque(row_at(image, y), sample_size(image), channels_of(image), image->width))
            return false;
    return true;
}

float peak_of(const pnen_image *image) {
    if (image->sample != PNEN_F32) return 1;
    float peak = 0;
    for (size_t y = 0; y < image->height && isfinite(peak); y++) {
        float row = largest_magnitude((void *)row_at(image, y), image->width * channels_of(image));
        if (!(row <= peak)) peak = row;
    }
    return peak;
}

bool all_finite(const float *values, size_t count) {
    return isfinite(largest_magnitude(values, count));
}

typedef struct {
    float *of[MOST_CHANNELS];
} Runs;

static Runs in_memory_order(const pnen_image *image, float *const runs[]) {
    Runs ordered = {{NULL}};
    bool reversed = image->layout == PNEN_BGR || image->layout == PNEN_BGRA;
    for (size_t c = 0; c < channels_of(image); c++) ordered.of[c] = runs[reversed && c < 3 ? 2 - c : c];
    return ordered;
}

void load_run(const pnen_image *image, size_t y, size_t x, size_t count, float *const runs[]) {
    split_pixels(pixel_at(image, y, x), sample_size(image), channels_of(image), count, in_memory_order(image, runs).of);
}

void store_run(const pnen_image *image, size_t y, size_t x, size_t count, float *const runs[]) {
    join_pixels(pixel_at(image, y, x), sample_size(image), channels_of(image), count, in_memory_order(image, runs).of);
}
