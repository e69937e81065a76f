/* Whole pictures through one back end, tile by tile. */
#pragma once

#include "tile.h"

/* No batch of tiles has more than `max_pixels`, unless it is one of the smallest. */
pnen_status run_grid(const Treatment *treatment, Pair pairs[], size_t count, uint64_t max_pixels);

/* The longest side that both the back end and the graph take, or 0 for any. */
size_t side_limit(const Backend *backend);
