/* The inner loops between two layouts of 8-bit pixels, which run at the speed of a copy. */
#pragma once

#include "base/basics.h"

/* `count` pixels of `from` bytes to pixels of `to` bytes, each 1, 3 or 4. New alpha is opaque. Red and blue change
 * places if `reversed`, but not with alpha on both sides. */
void move_colours(const uint8_t *source, size_t from, uint8_t *target, size_t to, bool reversed, size_t count);

/* Whether the last of each pixel's four bytes is 255. */
bool all_opaque(const uint8_t *pixels, size_t count);
