#include "transparency.h"

#include <stdlib.h>

#include "base/error.h"
#include "rows.h"

/* The weight of a filled pixel beside a visible one, so that a shape is continued by the colours of its own edge. */
static const float GUESSED = 1.0f / 256;

enum { COLOURS = 3, WEIGHT = 3, RUN = 256 };

static bool is_partly_hidden(const Picture *image) {
    const Picture alpha = channel_of(image, image->colours);
    float run[RUN];
    size_t visible = 0;
    for (size_t y = 0; y < image->height; y++) {
        for (size_t x = 0, count; x < image->width; x += count) {
            load_run(&alpha, y, x, count = smaller(RUN, image->width - x), (float *[]){run});
            for (size_t i = 0; i < count; i++) visible += run[i] > 0;
        }
        if (visible && visible < (y + 1) * image->width) return true;
    }
    return false;
}

/* The block that is nearest to a pixel after its own. */
static size_t other_block(size_t position, size_t blocks) {
    return position % 2 ? smaller(position / 2 + 1, blocks - 1) : larger(position / 2, 1) - 1;
}

/* The colour of a pixel of the image that is twice the size of `half`, interpolated bilinearly. */
static void interpolate(const Backdrop *half, size_t y, size_t x, float colour[]) {
    float (*own)[4] = half->cells + y / 2 * half->width,
          (*other)[4] = half->cells + other_block(y, half->height) * half->width;
    size_t near = x / 2, far = other_block(x, half->width);
    float sums[4];
    for (size_t c = 0; c < 4; c++)
        sums[c] = 3 * (3 * own[near][c] + other[near][c]) + (3 * own[far][c] + other[far][c]);
    for (size_t c = 0; c < COLOURS; c++) colour[c] = sums[c] / sums[WEIGHT];
}

void fill_hidden(const Backdrop *backdrop, size_t colours, size_t y, size_t x, size_t count, float *const runs[]) {
    for (size_t i = 0; i < count; i++) {
        if (runs[colours][i] > 0) continue;
        float colour[COLOURS];
        interpolate(backdrop, y, x + i, colour);
        for (size_t c = 0; c < colours; c++) runs[c][i] = colour[c];
    }
}

/* Sum the visible pixels of each 2×2 block, and count them in its weight. */
static pnen_status sum_blocks(const Picture *image, Backdrop *half) {
    *half = (Backdrop){NULL, divide_up(image->height, 2), divide_up(image->width, 2)};
    if (!(half->cells = calloc(half->height * half->width, sizeof *half->cells))) return out_of_memory();
    float values[4][RUN], *runs[] = {values[0], values[1], values[2], values[3]};
    for (size_t y = 0; y < image->height; y++) {
        for (size_t x = 0; x < image->width; x += RUN) {
            size_t count = smaller(RUN, image->width - x);
            load_run(image, y, x, count, runs);
            for (size_t i = 0; i < count; i++) {
                float *cell = half->cells[y / 2 * half->width + (x + i) / 2];
                if (values[image->colours][i] <= 0) continue;
                for (size_t c = 0; c < image->colours; c++) cell[c] += values[c][i];
                cell[WEIGHT]++;
            }
        }
    }
    return PNEN_OK;
}

pnen_status backdrop_of(const Picture *image, Backdrop *half) {
    *half = (Backdrop){NULL, 0, 0};
    if (!image->alpha || !is_partly_hidden(image)) return PNEN_OK;
    TRY(sum_blocks(image, half));
    size_t count = half->height * half->width;
    for (size_t i = 0; i < count; i++)
        for (size_t c = 0; c <= WEIGHT && half->cells[i][WEIGHT] > 0; c++) half->cells[i][c] /= half->cells[i][WEIGHT];

    /* The cells are now an image themselves, which is hidden where a whole block was. */
    const Picture cells = packed_picture(half->cells, half->width, half->height, COLOURS, true, FLOATS);
    Backdrop quarter;
    pnen_status status = backdrop_of(&cells, &quarter);
    for (size_t i = 0; i < count && quarter.cells && status == PNEN_OK; i++) {
        float *cell = half->cells[i];
        if (cell[WEIGHT] > 0) continue;
        interpolate(&quarter, i / half->width, i % half->width, cell);
        for (size_t c = 0; c < COLOURS; c++) cell[c] *= GUESSED;
        cell[WEIGHT] = GUESSED;
    }
    free(quarter.cells);
    return status;
}
