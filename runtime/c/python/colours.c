/* libpnen's loops over whole arrays of colours, for pixels/colours.py alone. This is no part of the C interface. */
#include "colours.h"

#include "pnen.h"
#include "rows.h"

/* `arrays` holds the image and then its colours. */
PNEN_API int pnen_take_colours(const Rows *arrays, size_t height, size_t width, size_t channels) {
    for (size_t y = 0; y < height; y++)
        if (!take_colours(row_of(arrays[0], y), channels, false, width, row_of(arrays[1], y))) return false;
    return true;
}

PNEN_API void pnen_give_colours(const Rows *arrays, size_t height, size_t width, size_t channels) {
    for (size_t y = 0; y < height; y++)
        give_colours(row_of(arrays[0], y), channels, false, width, row_of(arrays[1], y));
}

/* `arrays` holds three planes and then their colours. */
PNEN_API void pnen_interleave_colours(const Rows *arrays, size_t height, size_t width) {
    for (size_t y = 0; y < height; y++)
        interleave_colours(row_of(arrays[0], y), row_of(arrays[1], y), row_of(arrays[2], y), width,
                           row_of(arrays[3], y));
}

PNEN_API int pnen_all_opaque(const Rows *image, size_t height, size_t width, size_t channels, size_t size) {
    for (size_t y = 0; y < height; y++)
        if (!all_opaque(row_of(*image, y), size, channels, width)) return false;
    return true;
}
