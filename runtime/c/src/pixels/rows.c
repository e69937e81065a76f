#include "rows.h"

#include <math.h>
#include <stdlib.h>

#include "base/error.h"
#include "coding.h"
#include "colours.h"

enum { RUN = 512 }; /* pixels at a time, where the floats are on the stack */

/* The samples of `count` channels from `first` on, which are of one size. */
static void move_samples(bool store, const Picture *picture, size_t first, size_t count, size_t y, Range cols,
                         float *const runs[]) {
    size_t places[MOST_CHANNELS], start;
    float *ordered[MOST_CHANNELS];
    if (!are_interleaved(picture, first, count, places, &start)) {
        for (size_t c = 0; c < count; c++) move_samples(store, picture, first + c, 1, y, cols, runs + c);
        return;
    }
    for (size_t c = 0; c < count; c++) ordered[places[c]] = runs[c];
    char *pixels = sample_at(picture, start, y, cols.start);
    if (store)
        join_pixels(pixels, picture->depth, count, picture->of[start].step, cols.size, ordered);
    else
        split_pixels(pixels, picture->depth, count, picture->of[start].step, cols.size, ordered);
}

/* U and V for up to RUN pixels of row `y`. */
static void load_chroma(const Picture *picture, size_t y, Range cols, float *const runs[]) {
    float own[2][RUN / 2 + 4], above[2][RUN / 2 + 4], below[2][RUN / 2 + 4], whole[RUN + 4];
    const size_t first = cols.start / 2, count = (cols.start + cols.size + 1) / 2 - first, left = first > 0;
    const size_t right = first + count < sampled(picture->width, picture->across);
    const Range read = {first - left, left + count + right};
    const size_t row = picture->down ? y / 2 : y, last = sampled(picture->height, picture->down) - 1;
    const bool centred = picture->down == CENTRED, between = picture->down == COSITED && y % 2;
    move_samples(false, picture, 1, 2, row, read, (float *[]){own[0] + !left, own[1] + !left});
    if (centred) move_samples(false, picture, 1, 2, larger(row, 1) - 1, read, (float *[]){above[0], above[1]});
    if (centred || between)
        move_samples(false, picture, 1, 2, smaller(row + 1, last), read, (float *[]){below[0], below[1]});
    for (size_t c = 0; c < 2; c++) {
        if (between) blend(own[c] + !left, below[c], 0.5f, read.size);
        if (centred)
            add_difference(own[c] + !left, below[c], above[c], y % 2 ? CENTRED_SLOPE : -CENTRED_SLOPE, read.size);
        if (!left) own[c][0] = own[c][1];
        if (!right) own[c][count + 1] = own[c][count];
        double_chroma(own[c] + 1, picture->across, count, whole);
        memcpy(runs[c], whole + cols.start % 2, cols.size * sizeof(float));
    }
}

void load_run(const Picture *picture, size_t y, size_t x, size_t count, float *const runs[]) {
    move_samples(false, picture, 0, picture->across ? 1 : channels_of(picture), y, (Range){x, count}, runs);
    for (size_t at = 0; picture->across && at < count; at += RUN)
        load_chroma(picture, y, (Range){x + at, smaller(RUN, count - at)}, (float *[]){runs[1] + at, runs[2] + at});
    if (picture->coded) apply_matrix(&picture->decoder, picture->colours, count, runs);
}

/* The scratch holds the old samples of each channel, a row of chroma with its neighbours, the U and V to be stored,
 * and the last TAPS rows of both, halved across. */
enum { WHOLE_LINE = MOST_CHANNELS, SUM_LINES, HALVED_LINES = SUM_LINES + 2, LINES = HALVED_LINES + 2 * TAPS };

size_t writer_floats(size_t width) {
    return LINES * (width + 2 * REACH);
}

static float *line(const Writer *writer, size_t index) {
    return writer->scratch + index * (writer->cols.size + 2 * REACH);
}

static float *halved_line(const Writer *writer, size_t row, size_t channel) {
    return line(writer, HALVED_LINES + 2 * (row % TAPS) + channel);
}

/* Store samples that each stand for `spacing` pixels of a row, from the writer's column `offset` on. */
static void store_faded(const Writer *writer, size_t first, size_t count, size_t y, Range cols, float down,
                        size_t offset, size_t spacing, float *const runs[]) {
    const size_t faded = down < 1 ? cols.size : smaller(cols.size, divide_up(writer->left, spacing));
    float *old[] = {line(writer, 0), line(writer, 1), line(writer, 2), line(writer, 3)};
    if (faded) move_samples(false, writer->picture, first, count, y, (Range){cols.start, faded}, old);
    for (size_t c = 0; c < count; c++)
        for (size_t x = 0; x < faded; x++)
            runs[c][x] = old[c][x] + down * share(offset + x * spacing, writer->left) * (runs[c][x] - old[c][x]);
    move_samples(true, writer->picture, first, count, y, cols, runs);
}

/* Store the chroma of the writer's `row`, from the halved rows around it. */
static void store_chroma(const Writer *writer, size_t row, Range cols) {
    const Sampling down = writer->picture->down;
    const size_t y = writer->rows.start + row;
    float *const sums[] = {line(writer, SUM_LINES), line(writer, SUM_LINES + 1)};
    if (down && y % 2) return;
    for (size_t c = 0; c < 2; c++) {
        const float *middle = halved_line(writer, row, c);
        memcpy(sums[c], middle, cols.size * sizeof(float));
        for (ptrdiff_t step = -REACH; step <= REACH; step++) {
            const float *other = halved_line(writer, within((ptrdiff_t)row + step, writer->rows.size, down), c);
            const float weight = HALVING[down][REACH + step];
            if (step && weight != 0) add_difference(sums[c], other, middle, weight, cols.size);
        }
    }
    store_faded(writer, 1, 2, down ? y / 2 : y, cols, share(row, writer->top), writer->cols.start % 2, 2, sums);
}

/* A rectangle owns the chroma of its even rows and columns. It knows nothing beyond its edge: a tile fades there. */
static void write_chroma(const Writer *writer, float *const runs[]) {
    const Sampling across = writer->picture->across;
    const size_t done = writer->done, width = writer->cols.size, odd = writer->cols.start % 2;
    const Range cols = {divide_up(writer->cols.start, 2), divide_up(width - odd, 2)};
    float *whole = line(writer, WHOLE_LINE) + REACH;
    for (size_t c = 0; c < 2; c++) {
        memcpy(whole, runs[c], width * sizeof(float));
        for (ptrdiff_t step = 1, last = (ptrdiff_t)width - 1; step <= REACH; step++) {
            whole[-step] = whole[within(-step, width, across)];
            whole[last + step] = whole[within(last + step, width, across)];
        }
        halve_chroma(whole + odd, across, cols.size, halved_line(writer, done, c));
    }
    if (done >= REACH) store_chroma(writer, done - REACH, cols);
    if (done + 1 == writer->rows.size)
        for (size_t row = larger(done + 1, REACH) - REACH; row <= done; row++) store_chroma(writer, row, cols);
}

void write_row(Writer *writer, float *const runs[]) {
    const Picture *picture = writer->picture;
    if (picture->coded) apply_matrix(&picture->encoder, picture->colours, writer->cols.size, runs);
    store_faded(writer, 0, picture->across || picture->keeps_chroma ? 1 : channels_of(picture),
                writer->rows.start + writer->done, writer->cols, share(writer->done, writer->top), 0, 1, runs);
    if (picture->across && !picture->keeps_chroma) write_chroma(writer, runs + 1);
    writer->done++;
}

/* Of 8-bit pixels without a gap: 0 if it is not that, 1 for grey or red first, and -1 for blue first. */
static int byte_order(const Picture *picture) {
    size_t places[MOST_CHANNELS], start, count = channels_of(picture);
    if (picture->depth.size > 1 || picture->coded || count == 2 || picture->of->step != (ptrdiff_t)count ||
        !are_interleaved(picture, 0, count, places, &start))
        return 0;
    return count == 1 ? 1 : places[1] != 1 ? 0 : places[0] + places[2] != 2 ? 0 : places[0] ? -1 : 1;
}

pnen_status copy_pixels(const Picture *from, const Picture *to) {
    const size_t width = from->width;
    const int order = byte_order(from), new_order = byte_order(to);
    if (order && new_order && (!from->alpha || !to->alpha || order == new_order)) {
        for (size_t y = 0; y < from->height; y++)
            move_colours((uint8_t *)sample_at(from, order < 0 ? 2 : 0, y, 0), channels_of(from),
                         (uint8_t *)sample_at(to, new_order < 0 ? 2 : 0, y, 0), channels_of(to), order != new_order,
                         width);
        return PNEN_OK;
    }
    float *floats = malloc((MOST_CHANNELS * width + writer_floats(width)) * sizeof(float));
    if (!floats) return out_of_memory();
    float *const runs[] = {floats, floats + width, floats + 2 * width, floats + 3 * width};
    Writer writer = {to, {0, to->height}, {0, width}, .scratch = floats + MOST_CHANNELS * width};
    for (size_t x = 0; x < width; x++) runs[to->colours][x] = 1;
    for (size_t y = 0; y < from->height; y++) load_run(from, y, 0, width, runs), write_row(&writer, runs);
    free(floats);
    return PNEN_OK;
}

bool is_opaque(const Picture *picture) {
    if (!picture->alpha) return false;
    const Picture alpha = channel_of(picture, picture->colours);
    const int order = byte_order(picture);
    float run[RUN];
    for (size_t y = 0; y < alpha.height; y++) {
        bool opaque = !order || all_opaque((uint8_t *)sample_at(picture, order < 0 ? 2 : 0, y, 0), alpha.width);
        for (size_t x = 0, count; !order && x < alpha.width; x += count) {
            load_run(&alpha, y, x, count = smaller(RUN, alpha.width - x), (float *[]){run});
            for (size_t i = 0; i < count; i++) opaque &= run[i] == 1;
        }
        if (!opaque) return false;
    }
    return true;
}

static float peak_of(const Picture *plane) {
    float peak = 0, run[RUN];
    for (size_t y = 0; y < plane->height; y++) {
        for (size_t x = 0, count; x < plane->width && isfinite(peak); x += count) {
            load_run(plane, y, x, count = smaller(RUN, plane->width - x), (float *[]){run});
            const float largest = largest_magnitude(run, count);
            if (!(largest <= peak)) peak = largest;
        }
    }
    return peak;
}

pnen_status check_samples(const Picture *picture, float *peak) {
    const Depth depth = picture->depth;
    const int bits = __builtin_popcount(depth.white);
    size_t places[MOST_CHANNELS], start, count = channels_of(picture);
    *peak = 1;
    if (depth.size == 1 || (bits == 16 && !picture->yuv)) return PNEN_OK;
    const bool whole_rows = !picture->across && picture->of->step == (ptrdiff_t)(count * depth.size) &&
                            are_interleaved(picture, 0, count, places, &start);
    float largest = 0;
    for (size_t c = 0; c < (whole_rows ? 1 : count) && isfinite(largest); c++) {
        Picture plane = channel_of(picture, whole_rows ? start : c);
        if (whole_rows) plane.width *= count, plane.of->step = (ptrdiff_t)depth.size;
        const float own = peak_of(&plane);
        if (!(own <= largest)) largest = own;
    }
    const double sample = round((double)largest * (depth.white << depth.shift));
    if (!isfinite(largest)) return fail(PNEN_ERROR_ARGUMENT, "expected finite pixel values, got NaN or infinity");
    if (!bits) *peak = largest;
    if (bits && !depth.shift && sample > depth.white)
        return fail(PNEN_ERROR_ARGUMENT, "expected samples of %d bits, up to %u, got %.0f", bits, depth.white, sample);
    if (bits && picture->yuv && 0 < largest && largest < 0.25f) /* even black has its chroma at half the range */
        return fail(PNEN_ERROR_ARGUMENT, "expected YUV of %d bits%s, and no sample exceeds %.0f: is the depth right?",
                    bits, depth.shift ? " at the top of each sample" : "", sample);
    return PNEN_OK;
}
