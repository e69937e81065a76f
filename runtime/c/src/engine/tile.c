#include "tile.h"

#include <math.h>

#include "base/pool.h"
#include "pixels/coding.h"
#include "pixels/enlarging.h"
#include "strength.h"

static const float GREY_OF[3] = {0.299f, 0.587f, 0.114f}; /* ITU-R BT.601 */

enum { LINE_FLOATS = 16 };

typedef struct {
    const Treatment *treatment;
    Span row, col;
    Dose dose;
    size_t scale, height, width; /* of the input planes */
    size_t area, out_area;       /* of one plane */
    size_t colours;              /* of a picture */
    size_t seen;                 /* of them that the network sees: 1 if that is the luma */
    size_t planes;               /* that go through it */
    size_t channels;             /* of those at a time */
    size_t taken, given;         /* the planes that it takes and gives for them, which are more with a memory */

    float *workspace;
    /* For each picture in turn: */
    float *in, *out; /* `planes` */
    float *tints;    /* red, green and blue less the luma, if the network sees only that; or null */
    float *alpha;    /* or null if none needs it */
    float *enlarged; /* alpha at the scale of the result; null if there is no need */
    /* Rows as wide as the result: */
    float *lines[3], *ones, *plain, *spare, *scratch;
} Tile;

/* The next `floats` of the workspace. While that is null, this only counts them. */
static float *claim(Tile *t, size_t *used, size_t floats) {
    float *start = t->workspace && floats ? t->workspace + *used : NULL;
    *used += divide_up(floats, LINE_FLOATS) * LINE_FLOATS;
    return start;
}

static size_t lay_out(Tile *t, size_t count, bool alpha) {
    const size_t line = t->width * t->scale;
    size_t used = 0;
    t->in = claim(t, &used, count * t->planes / t->channels * t->taken * t->area);
    t->out = claim(t, &used, count * t->planes / t->channels * t->given * t->out_area);
    t->tints = claim(t, &used, t->seen < t->colours ? count * 3 * t->area : 0);
    t->alpha = claim(t, &used, alpha ? count * t->area : 0);
    t->enlarged = claim(t, &used, alpha && t->scale > 1 ? count * t->out_area : 0);
    for (size_t c = 0; c < 3; c++) t->lines[c] = claim(t, &used, line);
    t->spare = claim(t, &used, line + 4);
    t->ones = claim(t, &used, line), t->plain = claim(t, &used, line),
    t->scratch = claim(t, &used, writer_floats(line));
    return used;
}

static float *input_plane(const Tile *t, size_t plane) {
    return t->in + (plane / t->channels * t->taken + plane % t->channels) * t->area;
}

static float *output_plane(const Tile *t, size_t plane) {
    return t->out + (plane / t->channels * t->given + plane % t->channels) * t->out_area;
}

/* The tile of one picture. */
static Tile part_of(Tile t, size_t index) {
    t.in = input_plane(&t, index * t.planes), t.out = output_plane(&t, index * t.planes);
    if (t.tints) t.tints += index * 3 * t.area;
    if (t.alpha) t.alpha += index * t.area;
    if (t.enlarged) t.enlarged += index * t.out_area;
    return t;
}

static bool needs_alpha(const Pair *pair) {
    return pair->input.alpha && !pair->opaque;
}

static void gather(const Tile *t, const Pair *pair) {
    const float *luma = pair->input.luma;
    for (size_t y = 0; y < t->height; y++) {
        float *runs[MOST_CHANNELS], *first = t->in + y * t->width;
        for (size_t c = 0; c < t->colours; c++)
            runs[c] = (t->tints ? t->tints + c * t->area : input_plane(t, c)) + y * t->width;
        runs[t->colours] = needs_alpha(pair) ? t->alpha + y * t->width : t->plain;
        load_run(&pair->input, t->row.read.start + y, t->col.read.start, t->width, runs);
        if (pair->backdrop.cells)
            fill_hidden(&pair->backdrop, t->colours, t->row.read.start + y, t->col.read.start, t->width, runs);
        for (size_t x = 0; t->tints && x < t->width; x++) {
            first[x] = luma[0] * runs[0][x] + luma[1] * runs[1][x] + luma[2] * runs[2][x];
            for (size_t c = 0; c < 3; c++) runs[c][x] -= first[x];
        }
        for (size_t plane = 0; plane < t->planes; plane++) {
            if (plane < t->seen)
                stretch(input_plane(t, plane) + y * t->width, t->width, t->dose.gain);
            else /* grey is repeated for a colour model */
                memcpy(input_plane(t, plane) + y * t->width, first, t->width * sizeof(float));
        }
    }
}

/* Fill the planes that follow those of each of the network's images: from the `last` state, or else with zeros. */
static void recall(const Tile *t, size_t planes, const Picture *size, const float *last) {
    for (size_t plane = 0; t->taken > t->channels && plane < planes / t->channels * t->given; plane++) {
        float *own = t->in + (plane / t->given * t->taken + t->channels + plane % t->given) * t->area;
        for (size_t y = 0; last && y < t->height; y++)
            memcpy(own + y * t->width,
                   last + (plane * size->height + t->row.read.start + y) * size->width + t->col.read.start,
                   t->width * sizeof *own);
        if (!last) memset(own, 0, t->area * sizeof *own);
    }
}

/* From `in` to `out`. A grey model takes colour in three runs, since the budget counts one image for each picture. */
static pnen_status run_planes(const Tile *t, size_t planes, float **workspace) {
    const Treatment *how = t->treatment;
    const size_t images = planes / t->channels, at_once = divide_up(planes, t->planes);
    for (size_t i = 0; i < images; i += at_once) {
        float *in = t->in + i * t->taken * t->area, *out = t->out + i * t->given * t->out_area;
        const Batch batch = {at_once, t->height, t->width, in, out, how->values, NULL};
        TRY(run_watched(how->backend, &batch, workspace, how->watch));
    }
    if (how->allows_nan || isfinite(largest_magnitude(t->out, images * t->given * t->out_area))) return PNEN_OK;
    return fail(PNEN_ERROR_BACKEND, "the output has NaN or infinite values");
}

/* Row `y` of each plane of `out`, which the caller may change; with `grey`, all in the first. Ask for it only once. */
static void result_rows(const Tile *t, size_t planes, bool grey, size_t y, float *rows[]) {
    const size_t width = t->width * t->scale;
    for (size_t plane = 0; plane < planes; plane++) {
        rows[plane] = output_plane(t, plane) + y * width;
        if (t->dose.share != 1) {
            enlarge_row(input_plane(t, plane), t->height, t->width, t->scale, y, t->spare, t->plain);
            blend(rows[plane], t->plain, (float)t->dose.share, width);
        }
        stretch(rows[plane], width, 1 / t->dose.gain);
    }
    if (grey && planes > 1)
        for (size_t x = 0; x < width; x++)
            rows[0][x] = GREY_OF[0] * rows[0][x] + GREY_OF[1] * rows[1][x] + GREY_OF[2] * rows[2][x];
}

/* Turn the luma in `rows[0]` into red, green and blue. */
static void add_tints(const Tile *t, size_t y, float *rows[]) {
    const float *luma = rows[0];
    for (size_t c = 0; c < 3; c++) {
        enlarge_row(t->tints + c * t->area, t->height, t->width, t->scale, y, t->spare, rows[c] = t->lines[c]);
        for (size_t x = 0; x < t->width * t->scale; x++) rows[c][x] += luma[x];
    }
}

static bool alpha_varies_around(const Tile *t, size_t y, size_t x) {
    for (size_t v = larger(y, 1) - 1; v < smaller(y + 2, t->height); v++)
        for (size_t u = larger(x, 1) - 1; u < smaller(x + 2, t->width); u++)
            if (t->alpha[v * t->width + u] != t->alpha[y * t->width + x]) return true;
    return false;
}

static bool is_constant(const float *values, size_t count) {
    for (size_t i = 1; i < count; i++)
        if (values[i] != values[0]) return false;
    return true;
}

/* Fill `enlarged`. A pixel that equals its eight neighbours keeps its value, so that opaque stays opaque and clear
 * stays clear. */
static pnen_status enlarge_alpha(const Tile *t, const Pair *pair, float **workspace) {
    const size_t channels = t->channels;
    if (is_constant(t->alpha, t->area)) {
        for (size_t i = 0; i < t->out_area; i++) t->enlarged[i] = clipped(t->alpha[0]);
        return PNEN_OK;
    }
    for (size_t plane = 0; plane < channels; plane++)
        memcpy(t->in + plane * t->area, t->alpha, t->area * sizeof(float));
    stretch(t->in, channels * t->area, t->dose.gain);
    TRY(run_planes(t, channels, workspace));
    for (size_t s = t->scale, y = 0; y < t->height * s; y++) {
        float *drawn[MOST_CHANNELS], *row = t->enlarged + y * t->width * s;
        result_rows(t, channels, true, y, drawn);
        for (size_t x = 0; x < t->width; x++) {
            bool varies = alpha_varies_around(t, y / s, x);
            for (size_t i = x * s; i < (x + 1) * s; i++)
                row[i] = clipped(varies ? drawn[0][i] : t->alpha[y / s * t->width + x]);
        }
    }
    gather(t, pair); /* that spoiled the colours */
    return PNEN_OK;
}

static Range scaled(Range range, size_t scale) {
    return (Range){range.start * scale, range.size * scale};
}

/* Write the kept part of the result, fading it in over the tiles above and to the left. Where four tiles meet, a
 * quarter of their difference can remain as a step. */
static void paste(const Tile *t, const Pair *pair) {
    const size_t s = t->scale, width = t->width * s, skipped = (t->col.write.start - t->col.read.start) * s;
    Writer writer = {&pair->output,   scaled(t->row.write, s), scaled(t->col.write, s),
                     t->row.fade * s, t->col.fade * s,         .scratch = t->scratch};
    for (size_t x = 0; x < width; x++) t->ones[x] = 1;
    for (size_t y = (t->row.write.start - t->row.read.start) * s; writer.done < writer.rows.size; y++) {
        float *rows[MOST_CHANNELS];
        result_rows(t, t->planes, t->seen == 1, y, rows);
        if (t->tints) add_tints(t, y, rows);
        rows[t->colours] = needs_alpha(pair) ? (t->enlarged ? t->enlarged : t->alpha) + y * width : t->ones;
        for (size_t c = 0; c <= t->colours; c++) rows[c] += skipped;
        write_row(&writer, rows);
    }
}

static void remember(const Tile *t, const Picture *size, float *next) {
    for (size_t plane = 0; plane < t->planes / t->channels * t->given; plane++) {
        const Picture kept =
            packed_picture(next + plane * size->height * size->width, size->width, size->height, 1, false, FLOATS);
        Writer writer = {&kept, t->row.write, t->col.write, t->row.fade, t->col.fade, .scratch = t->scratch};
        for (size_t y = t->row.write.start - t->row.read.start; writer.done < writer.rows.size; y++) {
            const float *row = t->out + plane * t->area + y * t->width + t->col.write.start - t->col.read.start;
            memcpy(*t->lines, row, writer.cols.size * sizeof *row);
            write_row(&writer, t->lines);
        }
    }
}

static pnen_status run_laid_out(Tile *t, const Pair pairs[], size_t count) {
    const Treatment *how = t->treatment;
    const ModelSpec *spec = &how->backend->spec;
    const bool twice = takes_two_passes(spec, how->strength) && !how->last_pass_only;
    const size_t planes = count * t->planes;
    t->dose = dose_of(spec, twice ? 1 : how->strength);
    for (size_t i = 0; i < count; i++) {
        const Tile part = part_of(*t, i);
        gather(&part, pairs + i);
        recall(&part, t->planes, &pairs->input, pairs[i].last);
        if (t->enlarged && needs_alpha(pairs + i)) TRY(enlarge_alpha(&part, pairs + i, &t->workspace));
    }
    TRY(run_planes(t, planes, &t->workspace));
    if (pairs->next) remember(t, &pairs->input, pairs->next); /* a clip's frames come one at a time */
    if (twice) {
        t->dose = dose_of(spec, how->strength);
        for (size_t plane = 0; plane < planes; plane++)
            stretch(memcpy(input_plane(t, plane), output_plane(t, plane), t->area * sizeof(float)), t->area,
                    t->dose.gain);
        recall(t, planes, &pairs->input, NULL);
        TRY(run_planes(t, planes, &t->workspace));
    }
    for (size_t i = 0; i < count; i++) {
        const Tile part = part_of(*t, i);
        paste(&part, pairs + i);
    }
    return PNEN_OK;
}

size_t planes_of(const Picture *input, const ModelSpec *spec, bool luma) {
    return larger(luma ? 1 : input->colours, spec->channels);
}

pnen_status run_tile(const Treatment *how, const Pair pairs[], size_t count, Span row, Span col) {
    const Backend *backend = how->backend;
    Tile t = {how, row, col, .scale = backend->spec.scale, .height = row.read.size, .width = col.read.size};
    /* The workspace is under 64 planes of floats for each picture. */
    if ((uint64_t)t.height * t.width > PTRDIFF_MAX / 256 / t.scale / t.scale / count) return out_of_memory();
    t.area = t.height * t.width, t.out_area = t.area * t.scale * t.scale;
    t.colours = pairs->input.colours, t.seen = how->luma ? 1 : t.colours;
    t.planes = planes_of(&pairs->input, &backend->spec, how->luma);
    t.channels = backend->spec.channels, t.taken = input_channels(&backend->spec);
    t.given = output_channels(&backend->spec);
    bool alpha = false;
    for (size_t i = 0; i < count; i++) alpha |= needs_alpha(pairs + i);

    const size_t bytes = lay_out(&t, count, alpha) * sizeof(float);
    if (!(t.workspace = pool_take(bytes, bytes + count * t.area * backend->bytes_per_pixel))) return out_of_memory();
    lay_out(&t, count, alpha);
    const pnen_status status = run_laid_out(&t, pairs, count);
    pool_give(t.workspace);
    return status;
}
