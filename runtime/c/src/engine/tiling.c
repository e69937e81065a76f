#include "tiling.h"

/* An even way to cut an axis, with its longest tile and the sum of its tiles. */
typedef struct {
    Axis axis;
    uint64_t longest, total;
} Cut;

static size_t feather(const ModelSpec *spec) {
    return smaller(FEATHER, spec->context / 2);
}

/* What the steps must cover. The tiles at both ends also keep what would have been their context. */
static size_t stepped(size_t length, const ModelSpec *spec) {
    return length > 2 * spec->context ? length - 2 * spec->context : 1;
}

static Axis axis_of(size_t length, size_t step, const ModelSpec *spec) {
    return (Axis){length, step, divide_up(stepped(length, spec), step), 0};
}

/* A tile's part and a margin. With its context, it starts at a multiple of the step. */
static Range around(Axis axis, size_t index, size_t margin, const ModelSpec *spec) {
    const size_t start = index * axis.step + spec->context, first = index ? start - margin : 0;
    return (Range){first, (index + 1 < axis.count ? start + axis.step + margin : axis.length) - first};
}

Span span_at(Axis axis, size_t index, const ModelSpec *spec) {
    Range read = around(axis, index, spec->context, spec);
    if (axis.read) read = (Range){smaller(read.start, axis.length - axis.read), axis.read};
    return (Span){read, around(axis, index, feather(spec), spec), index ? 2 * feather(spec) : 0};
}

Axis evened(Axis axis, const ModelSpec *spec) {
    if (spec->max_side) return axis; /* such a graph pads every tile to one shape itself */
    const size_t longest = span_at(axis, 0, spec).read.size;
    axis.read = longest + (axis.length - longest) % spec->align; /* so that the last tile, too, starts aligned */
    return axis;
}

static Cut cut_into(size_t length, size_t parts, const ModelSpec *spec) {
    const size_t step = larger(aligned_context(spec), aligned(divide_up(stepped(length, spec), parts), spec));
    const Axis axis = axis_of(length, step, spec);
    return (Cut){axis, span_at(axis, 0, spec).read.size, length + (uint64_t)(axis.count - 1) * 2 * spec->context};
}

/* Go on to the cut with the next smaller step. False after the smallest. */
static bool next_cut(Cut *cut, const ModelSpec *spec) {
    Axis axis = cut->axis;
    if (axis.step == aligned_context(spec)) return false;
    *cut = cut_into(axis.length, divide_up(stepped(axis.length, spec), axis.step - spec->align), spec);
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
