#include "wrapping.h"

#include "base/error.h"
#include "pixels/coding.h"
#include "tiling.h"

/* The `context` of a model that is never tiled says nothing of its reach. */
enum { LEAST_MARGIN = 48 };

size_t margin_of(const ModelSpec *spec) {
    return aligned(larger(spec->context, LEAST_MARGIN), spec);
}

/* Of a picture that is not YUV. */
static Picture region(const Picture *picture, size_t y, size_t x, size_t height, size_t width) {
    Picture part = *picture;
    part.height = height, part.width = width;
    for (size_t c = 0; c < channels_of(picture); c++) part.of[c].data = sample_at(picture, c, y, x);
    return part;
}

pnen_status surround(const Picture *picture, const ModelSpec *spec, Picture *all) {
    const size_t margin = margin_of(spec), width = picture->width, height = picture->height;
    TRY(new_picture(picture, width + 2 * margin, height + 2 * margin, lossless_depth(picture), false, all));
    const Picture middle = region(all, margin, margin, height, width);
    TRY(copy_pixels(picture, &middle));
    for (size_t c = 0; c < channels_of(all); c++) {
        for (size_t y = 0; y < all->height; y++) {
            for (size_t x = 0, count; x < all->width; x += count) {
                const size_t from_y = (y + height - margin % height) % height,
                             from_x = (x + width - margin % width) % width;
                count = smaller(width - from_x, all->width - x);
                memmove(sample_at(all, c, y, x), sample_at(&middle, c, from_y, from_x), count * all->depth.size);
            }
        }
    }
    return PNEN_OK;
}

/* Keep `kept` of each pixel of `own`, and take the rest from the same pixel of the next repeat. */
static void fade_line(Picture own, Picture next, float kept) {
    float values[2][MOST_CHANNELS], scratch[128];
    float *const owns[] = {values[0], values[0] + 1, values[0] + 2, values[0] + 3};
    float *const nexts[] = {values[1], values[1] + 1, values[1] + 2, values[1] + 3};
    for (size_t y = 0; y < own.height; y++) {
        for (size_t x = 0; x < own.width; x++) {
            load_run(&own, y, x, 1, owns), load_run(&next, y, x, 1, nexts);
            blend(values[0], values[1], kept, channels_of(&own));
            write_row(&(Writer){&own, {y, 1}, {x, 1}, .scratch = scratch}, owns);
        }
    }
}

/* Unless the size is a multiple of `align`, two repeats meet the network's strides and windows differently, and their
 * results differ. So each axis starts as the continuation of its own end, and fades from that as tiles do. */
pnen_status cut_out(const Picture *result, const ModelSpec *spec, const Picture *output) {
    const size_t margin = margin_of(spec) * spec->scale, width = output->width, height = output->height;
    const size_t top = smaller(FEATHER * spec->scale, height), left = smaller(FEATHER * spec->scale, width);
    const Picture kept = region(result, margin, margin, height, width);
    for (size_t y = 0; y < top; y++)
        fade_line(region(&kept, y, 0, 1, width + left), region(&kept, height + y, 0, 1, width + left), share(y, top));
    for (size_t x = 0; x < left; x++)
        fade_line(region(&kept, 0, x, height, 1), region(&kept, 0, width + x, height, 1), share(x, left));
    return copy_pixels(&kept, output);
}
