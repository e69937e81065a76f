#include "tiling.h"

/* An even way to cut an axis, with its longest tile and the sum of its tiles. */
typedef struct {
    Axis axis;
    uint64_t longest, total;
} Cut;

static size_t feather(const ModelSpec *spec) {
    return smaller(FEATHER, spec->context / 2);
}

static Axis axis_of(size_t length, size_t step, const ModelSpec *spec) {
    size_t covered = length > feather(spec) ? length - feather(spec) : 1; /* a last sliver joins the tile before it */
    return (Axis){length, step, divide_up(covered, step), 0};
}

static Range around(Axis axis, size_t start, size_t margin) {
    size_t first = start > margin ? start - margin : 0;
    return (Range){first, smaller(axis.length, start + axis.step + margin) - first};
}

Span span_at(Axis axis, size_t index, const ModelSpec *spec) {
    size_t start = index * axis.step;
    Range read = around(axis, start, spec->context);
    if (axis.read) read = (Range){smaller(read.start, axis.length - axis.read), axis.read};
    return (Span){read, around(axis, start, feather(spec)), start ? 2 * feather(spec) : 0};
}

Axis evened(Axis axis, const ModelSpec *spec) {
    if (spec->max_side) return axis; /* such a graph pads every tile to one shape itself */
    size_t longest = 0;
    for (size_t i = 0; i < axis.count; i++) longest = larger(longest, span_at(axis, i, spec).read.size);
    axis.read = longest + (axis.length - longest) % spec->align; /* so that the last tile, too, starts aligned */
    return axis;
}

/* The cut into `parts`. A step is at least the context, so only two tiles at each end can differ from the rest. */
static Cut cut_into(size_t length, size_t parts, const ModelSpec *spec) {
    size_t step = larger(spec->context, divide_up(divide_up(length, parts), spec->align) * spec->align);
    Cut cut = {axis_of(length, step, spec), 0, 0};
    for (size_t i = 0, alike; i < cut.axis.count; i += alike) {
        uint64_t size = span_at(cut.axis, i, spec).read.size;
        alike = i == 1 && cut.axis.count > 3 ? cut.axis.count - 3 : 1;
        cut.total += size * alike;
        if (size > cut.longest) cut.longest = size;
    }
    return cut;
}

/* Go on to the cut with the next smaller step. False after the smallest. */
static bool next_cut(Cut *cut, const ModelSpec *spec) {
    Axis axis = cut->axis;
    if (axis.step == spec->context) return false;
    *cut = cut_into(axis.length, divide_up(axis.length, axis.step - spec->align), spec);
    return true;
}

bool fits_oblong(size_t height, size_t width, const ModelSpec *spec, size_t max_side) {
    return height <= spec->max_height && width <= spec->max_width && (!max_side || larger(height, width) <= max_side);
}

Grid plan_tiles(size_t height, size_t width, const ModelSpec *spec, uint64_t max_pixels, size_t max_side) {
    size_t longest = max_side ? larger(max_side, smallest_side(spec)) : SIZE_MAX;
    const size_t tallest = smaller(longest, larger(spec->max_height, spec->max_side ? spec->max_side : SIZE_MAX));
    const size_t widest = smaller(longest, larger(spec->max_width, spec->max_side ? spec->max_side : SIZE_MAX));
    if (max_pixels < smallest_tile(spec)) max_pixels = smallest_tile(spec);
    Grid best = {axis_of(height, height, spec), axis_of(width, width, spec)};
    if (!can_be_tiled(spec) ||
        (padded_pixels(height, width, spec) <= max_pixels && height <= tallest && width <= widest))
        return best;

    double least = 0;
    Cut row = cut_into(height, 1, spec);
    do {
        Cut col = cut_into(width, 1, spec);
        do {
            double work = (double)row.total * (double)col.total;
            bool fits = row.longest <= tallest && col.longest <= widest &&
                        padded_pixels(row.longest, col.longest, spec) <= max_pixels;
            if (fits && (least == 0 || work <= least)) best = (Grid){row.axis, col.axis}, least = work;
        } while (next_cut(&col, spec));
    } while (next_cut(&row, spec));
    return best;
}
