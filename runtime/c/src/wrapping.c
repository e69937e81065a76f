#include "wrapping.h"

#include "error.h"
#include "pixels.h"
#include "tiling.h"

/* The `context` of a model that is never tiled says nothing of its reach. */
enum { LEAST_MARGIN = 48 };

static size_t margin_of(const ModelSpec *spec) {
    return larger(spec->context, divide_up(LEAST_MARGIN, spec->align) * spec->align);
}

pnen_status surround(const pnen_image *image, const ModelSpec *spec, pnen_image *surrounded) {
    size_t margin = margin_of(spec), width = image->width, height = image->height;
    TRY(new_image(image, width + 2 * margin, height + 2 * margin, surrounded));
    for (size_t y = 0; y < surrounded->height; y++) {
        for (size_t x = 0, count; x < surrounded->width; x += count) {
            size_t from_y = (y + height - margin % height) % height, from_x = (x + width - margin % width) % width;
            count = smaller(width - from_x, surrounded->width - x);
            memcpy(pixel_at(surrounded, y, x), pixel_at(image, from_y, from_x), count * pixel_size(image));
        }
    }
    return PNEN_OK;
}

/* Keep `kept` of the pixel at (y, x), and take the rest from the same pixel of the next repeat. */
static void fade_pixel(const pnen_image *image, size_t y, size_t x, size_t next_y, size_t next_x, float kept) {
    float own[MOST_CHANNELS], next[MOST_CHANNELS];
    float *owns[] = {own, own + 1, own + 2, own + 3}, *nexts[] = {next, next + 1, next + 2, next + 3};
    load_run(image, y, x, 1, owns);
    load_run(image, next_y, next_x, 1, nexts);
    for (size_t c = 0; c < channels_of(image); c++) own[c] = next[c] + kept * (own[c] - next[c]);
    store_run(image, y, x, 1, owns);
}

void cut_out(const pnen_image *result, const ModelSpec *spec, const pnen_image *output) {
    size_t margin = margin_of(spec) * spec->scale, width = output->width, height = output->height;
    size_t top = smaller(FEATHER * spec->scale, height), left = smaller(FEATHER * spec->scale, width);
    pnen_image from_corner = *result;
    from_corner.data = pixel_at(result, margin, margin);
    for (size_t y = 0; y < height; y++) {
        for (size_t x = 0; y < top && x < width + left; x++)
            fade_pixel(&from_corner, y, x, height + y, x, share(y, top));
        for (size_t x = 0; x < left; x++) fade_pixel(&from_corner, y, x, y, width + x, share(x, left));
        memcpy(pixel_at(output, y, 0), pixel_at(&from_corner, y, 0), width * pixel_size(output));
    }
}
