#include "tile.h"

#include <stdlib.h>

#include "error.h"
#include "pixels.h"
#include "strength.h"

static const float LUMA[3] = {0.299f, 0.587f, 0.114f}; /* ITU-R BT.601 */

enum { CACHE_LINE = 64 };

typedef struct {
    Span row, col;
    Dose dose;
    size_t scale, colours;
    size_t planes;             /* that go through the network: 3 if either the image or the model has colour */
    size_t height, width;      /* of the input planes */
    size_t area, out_area;     /* of one plane */
    float *in, *out;           /* planes × height × width; planes × scaled height × scaled width */
    float *alpha;              /* height × width, after the planes of `in`; null if the image has none, or is opaque */
    float *enlarged;           /* alpha at the scale of the result; null if there is no need */
    float *old[MOST_CHANNELS]; /* scaled rows */
    float *spare;              /* one more, which stands for every row of an opaque alpha */
} Tile;

void free_workspace(Workspace *workspace) {
    os_free_aligned(workspace->floats);
    *workspace = (Workspace){NULL, 0};
}

static size_t whole_lines(size_t floats) {
    return divide_up(floats * sizeof(float), CACHE_LINE) * CACHE_LINE / sizeof(float);
}

static pnen_status lay_out(Tile *t, bool alpha, Workspace *workspace) {
    /* The sum below is under 16 planes of floats. */
    if ((uint64_t)t->height * t->width > PTRDIFF_MAX / 64 / t->scale / t->scale) return out_of_memory();
    t->area = t->height * t->width;
    t->out_area = t->area * t->scale * t->scale;
    size_t in = whole_lines((t->planes + 1) * t->area), out = whole_lines(t->planes * t->out_area);
    size_t enlarged = alpha && t->scale > 1 ? whole_lines(t->out_area) : 0;
    size_t line = whole_lines(t->width * t->scale), needed = in + out + enlarged + (MOST_CHANNELS + 1) * line;
    if (needed > workspace->capacity) {
        free_workspace(workspace);
        if (!(workspace->floats = os_allocate_aligned(needed * sizeof(float)))) return out_of_memory();
        workspace->capacity = needed;
    }
    t->in = workspace->floats, t->out = t->in + in;
    t->alpha = alpha ? t->in + t->planes * t->area : NULL, t->enlarged = enlarged ? t->out + out : NULL;
    for (size_t c = 0; c < MOST_CHANNELS; c++) t->old[c] = t->out + out + enlarged + c * line;
    t->spare = t->old[MOST_CHANNELS - 1] + line;
    return PNEN_OK;
}

static void gather(const Tile *t, const Frame *frame) {
    for (size_t y = 0; y < t->height; y++) {
        float *runs[MOST_CHANNELS];
        for (size_t plane = 0; plane <= t->planes; plane++) runs[plane] = t->in + plane * t->area + y * t->width;
        if (frame->opaque) runs[t->colours] = t->spare;
        load_run(frame->input, t->row.read.start + y, t->col.read.start, t->width, runs);
        if (frame->backdrop.cells)
            fill_hidden(&frame->backdrop, t->row.read.start + y, t->col.read.start, t->width, runs);
        for (size_t plane = 0; plane < t->planes; plane++) {
            if (plane < t->colours)
                apply_dose(t->dose, runs[plane], t->width);
            else /* grey is repeated for a colour model */
                memcpy(runs[plane], runs[0], t->width * sizeof(float));
        }
    }
}

/* From `in` to `out`. A grey model takes colour a channel at a time. */
static pnen_status run_planes(Backend *backend, const ModelSpec *spec, const Tile *t, size_t planes) {
    for (size_t plane = 0; plane < planes; plane += spec->channels)
        TRY(run_backend(backend, spec, t->height, t->width, t->in + plane * t->area, t->out + plane * t->out_area));
    if (all_finite(t->out, planes * t->out_area)) return PNEN_OK;
    return fail(PNEN_ERROR_BACKEND, "the output has NaN or infinite values");
}

/* Row `y` of each plane of `out`, which the caller may change; with `grey`, all in the first. Ask for it only once. */
static void result_rows(const Tile *t, size_t planes, bool grey, size_t y, float *rows[]) {
    size_t width = t->width * t->scale;
    for (size_t plane = 0; plane < planes; plane++) {
        rows[plane] = t->out + plane * t->out_area + y * width;
        finish_dose(t->dose, rows[plane], t->scale == 1 ? t->in + plane * t->area + y * width : NULL, width);
    }
    if (grey && planes > 1)
        for (size_t x = 0; x < width; x++)
            rows[0][x] = LUMA[0] * rows[0][x] + LUMA[1] * rows[1][x] + LUMA[2] * rows[2][x];
}

static bool alpha_varies_around(const Tile *t, size_t y, size_t x) {
    for (size_t v = larger(y, 1) - 1; v < smaller(y + 2, t->height); v++)
        for (size_t u = larger(x, 1) - 1; u < smaller(x + 2, t->width); u++)
            if (t->alpha[v * t->width + u] != t->alpha[y * t->width + x]) return true;
    return false;
}

/* Fill `enlarged`, which spoils the colours in `in`. A pixel that equals its eight neighbours keeps its value, so that
 * opaque stays opaque and clear stays clear. */
static pnen_status enlarge_alpha(Backend *backend, const ModelSpec *spec, const Tile *t) {
    for (size_t plane = 0; plane < spec->channels; plane++)
        memcpy(t->in + plane * t->area, t->alpha, t->area * sizeof(float));
    apply_dose(t->dose, t->in, spec->channels * t->area);
    TRY(run_planes(backend, spec, t, spec->channels));
    for (size_t s = t->scale, y = 0; y < t->height * s; y++) {
        float *drawn[MOST_CHANNELS], *row = t->enlarged + y * t->width * s;
        result_rows(t, spec->channels, true, y, drawn);
        for (size_t x = 0; x < t->width; x++) {
            bool varies = alpha_varies_around(t, y / s, x);
            for (size_t i = x * s; i < (x + 1) * s; i++)
                row[i] = clipped(varies ? drawn[0][i] : t->alpha[y / s * t->width + x]);
        }
    }
    return PNEN_OK;
}

static bool is_constant(const float *values, size_t count) {
    for (size_t i = 1; i < count; i++)
        if (values[i] != values[0]) return false;
    return true;
}

/* Write the kept part of the result, fading it in over the tiles above and to the left. */
static void paste(const Tile *t, const pnen_image *output) {
    size_t s = t->scale, top = t->row.fade * s, left = t->col.fade * s;
    size_t y0 = t->row.write.start * s, x0 = t->col.write.start * s, width = t->col.write.size * s;
    for (size_t x = 0; x < t->width * s; x++) t->spare[x] = 1;
    for (size_t y = 0; y < t->row.write.size * s; y++) {
        size_t faded = y < top ? width : left;
        float *rows[MOST_CHANNELS], down = share(y, top);
        size_t own_y = y0 + y - t->row.read.start * s;
        result_rows(t, t->planes, t->colours == 1, own_y, rows);
        rows[t->colours] = t->alpha ? (t->enlarged ? t->enlarged : t->alpha) + own_y * t->width * s : t->spare;
        load_run(output, y0 + y, x0, faded, t->old);
        for (size_t channel = 0; channel < channels_of(output); channel++) {
            float *fresh = rows[channel] += x0 - t->col.read.start * s, *old = t->old[channel];
            for (size_t x = 0; x < faded; x++) fresh[x] = old[x] + down * share(x, left) * (fresh[x] - old[x]);
        }
        store_run(output, y0 + y, x0, width, rows);
    }
}

pnen_status run_tile(Backend *backend, const ModelSpec *spec, Workspace *workspace, const Frame *frame, Span row,
                     Span col) {
    const bool twice = takes_two_passes(spec, frame->strength);
    Tile t = {.row = row, .col = col, .dose = dose_of(spec, twice ? 1 : frame->strength), .scale = spec->scale};
    t.colours = colours_of(frame->input), t.planes = larger(t.colours, spec->channels);
    t.height = row.read.size, t.width = col.read.size;
    size_t max_side =
        smaller(backend->max_side ? backend->max_side : SIZE_MAX, spec->max_side ? spec->max_side : SIZE_MAX);
    if (larger(t.height, t.width) > max_side)
        return fail(PNEN_ERROR_BACKEND, "the model cannot be tiled, and takes %zu pixels a side", max_side);
    TRY(lay_out(&t, has_alpha(frame->input) && !frame->opaque, workspace));
    gather(&t, frame);
    if (t.enlarged && is_constant(t.alpha, t.area)) {
        for (size_t i = 0; i < t.out_area; i++) t.enlarged[i] = clipped(t.alpha[0]);
    } else if (t.enlarged) {
        TRY(enlarge_alpha(backend, spec, &t));
        gather(&t, frame);
    }
    TRY(run_planes(backend, spec, &t, t.planes));
    if (twice) {
        t.dose = dose_of(spec, frame->strength);
        apply_dose(t.dose, memcpy(t.in, t.out, t.planes * t.area * sizeof(float)), t.planes * t.area);
        TRY(run_planes(backend, spec, &t, t.planes));
    }
    paste(&t, frame->output);
    return PNEN_OK;
}
