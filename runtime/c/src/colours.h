/* The inner loops between a caller's 8-bit pixels and the RGB that a graph for frames takes; see colours.py. */
#pragma once

#include "basics.h"

/* `count` pixels of 1, 3 or 4 `channels`, to and from as many without alpha. `reversed` pixels start with blue.
 * No two buffers overlap. Taking tells whether all were opaque, and giving makes them so. */
bool take_colours(const uint8_t *pixels, size_t channels, bool reversed, size_t count, uint8_t *colours);
void give_colours(uint8_t *pixels, size_t channels, bool reversed, size_t count, const uint8_t *colours);

/* From a run of each of three colours. */
void interleave_colours(const uint8_t *red, const uint8_t *green, const uint8_t *blue, size_t count, uint8_t *colours);

/* Whether the last of 2 or 4 `channels` is at its maximum in `count` pixels, whose samples are as in planes.h. */
bool all_opaque(const void *pixels, size_t size, size_t channels, size_t count);
