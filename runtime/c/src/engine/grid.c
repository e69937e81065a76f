#include "grid.h"

#include <stdlib.h>

size_t side_limit(const Backend *backend) {
    const size_t ours = backend->max_side, graphs = backend->spec.max_side;
    return ours && graphs ? smaller(ours, graphs) : larger(ours, graphs);
}

static pnen_status run_tiles(const Treatment *how, const Pair pairs[], size_t count, uint64_t max_pixels) {
    const Backend *backend = how->backend;
    const ModelSpec *spec = &backend->spec;
    const size_t height = pairs->input.height, width = pairs->input.width, longest = side_limit(backend);
    Grid grid = plan_tiles(height, width, spec, max_pixels, backend->max_side);
    if (backend->one_shape) grid = (Grid){evened(grid.rows, spec), evened(grid.cols, spec)};
    if (!can_be_tiled(spec) && longest && larger(height, width) > longest &&
        !fits_oblong(height, width, spec, backend->max_side))
        return fail(PNEN_ERROR_BACKEND, "the model cannot be tiled, and takes %zu pixels a side", longest);

    /* A device's limit is on its buffers, which a batch shares. */
    if (backend->max_side) max_pixels = smaller(max_pixels, backend->max_side * backend->max_side);
    const size_t tiles = grid.rows.count * grid.cols.count;
    const size_t at_once = tiles > 1 ? 1 : larger(1, max_pixels / padded_pixels(height, width, spec));
    const size_t total = tiles * divide_up(count, at_once);
    for (size_t done = 0; done < total; done++) {
        const size_t first = done / tiles * at_once, tile = done % tiles;
        TRY(tell(how->watch, done, total));
        TRY(run_tile(how, pairs + first, smaller(at_once, count - first),
                     span_at(grid.rows, tile / grid.cols.count, spec),
                     span_at(grid.cols, tile % grid.cols.count, spec)));
    }
    return tell(how->watch, total, total);
}

pnen_status run_grid(const Treatment *how, Pair pairs[], size_t count, uint64_t max_pixels) {
    pnen_status status = PNEN_OK;
    for (Pair *pair = pairs; pair < pairs + count; pair++) {
        pair->opaque = is_opaque(&pair->input), pair->backdrop.cells = NULL;
        if (!status && !pair->opaque) status = backdrop_of(&pair->input, &pair->backdrop);
    }
    if (!status) status = run_tiles(how, pairs, count, max_pixels);
    for (size_t i = 0; i < count; i++) free(pairs[i].backdrop.cells);
    return status;
}
