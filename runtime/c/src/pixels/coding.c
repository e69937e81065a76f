#include "coding.h"

#include "base/error.h"
#include "wide.h"

/* The shares of red and of blue in the luma, by the matrix's number. */
static const double SHARES[][2] = {[1] = {0.2126, 0.0722}, [4] = {0.30, 0.11},   [5] = {0.299, 0.114},
                                   [6] = {0.299, 0.114},   [7] = {0.212, 0.087}, [9] = {0.2627, 0.0593}};

pnen_status set_coding(Picture *picture, pnen_matrix matrix, pnen_range range, const char *role) {
    const bool integers = picture->depth.white, yuv = picture->yuv;
    const size_t number = matrix ? matrix : yuv ? PNEN_BT709 : PNEN_BT601;
    if (number >= COUNT(SHARES) || SHARES[number][0] == 0)
        return fail(PNEN_ERROR_ARGUMENT, "the %s has the matrix %d, and pnen knows 1, 4 to 7 and 9", role, (int)matrix);
    if ((unsigned)range > PNEN_FULL || (range == PNEN_LIMITED && !integers))
        return fail(PNEN_ERROR_ARGUMENT, "the %s's range must be full, or for integers limited", role);
    const bool limited = range == PNEN_LIMITED || (!range && yuv && integers);
    picture->coded = yuv || limited;

    /* A sample in [0, 1] is `zero` + `swing` × its value. */
    const double level = integers ? (picture->depth.white + 1) / 256.0 / picture->depth.white : 0;
    const double red = SHARES[number][0], blue = SHARES[number][1], green = 1 - red - blue;
    const double zero[] = {limited ? 16 * level : 0, 128 * level},
                 swing[] = {limited ? 219 * level : 1, limited ? 224 * level : 1};
    const double u = 2 - 2 * blue, v = 2 - 2 * red;
    const double to_yuv[3][3] = {{red, green, blue}, {-red / u, -green / u, 0.5}, {0.5, -green / v, -blue / v}};
    const double to_rgb[3][3] = {{1, 0, v}, {1, -blue * u / green, -red * v / green}, {1, u, 0}};
    for (size_t i = 0; i < 3; i++) {
        double constant = 0;
        for (size_t j = 0; j < 3; j++) {
            const double weight = (yuv ? to_rgb[i][j] : i == j) / swing[yuv && j];
            picture->decoder.of[i][j] = (float)weight, constant -= weight * zero[yuv && j];
            picture->encoder.of[i][j] = (float)((yuv ? to_yuv[i][j] : i == j) * swing[yuv && i]);
        }
        picture->decoder.of[i][3] = (float)constant, picture->encoder.of[i][3] = (float)zero[yuv && i];
        picture->luma[i] = (float)to_yuv[0][i];
    }
    return PNEN_OK;
}

INLINED void mix(Matrix m, size_t count, float *restrict a, float *restrict b, float *restrict c) {
    for (size_t x = 0; x < count; x++) {
        const float first = a[x], second = b[x], third = c[x];
        a[x] = m.of[0][0] * first + m.of[0][1] * second + m.of[0][2] * third + m.of[0][3];
        b[x] = m.of[1][0] * first + m.of[1][1] * second + m.of[1][2] * third + m.of[1][3];
        c[x] = m.of[2][0] * first + m.of[2][1] * second + m.of[2][2] * third + m.of[2][3];
    }
}

WIDENED(apply_matrix, (const Matrix *matrix, size_t colours, size_t count, float *const runs[]),
        (matrix, colours, count, runs)) {
    const float gain = matrix->of[0][0], constant = matrix->of[0][3];
    if (colours == 3) mix(*matrix, count, runs[0], runs[1], runs[2]);
    for (size_t x = 0; colours == 1 && x < count; x++) runs[0][x] = gain * runs[0][x] + constant;
}

WIDENED(blend, (float *own, const float *other, float share, size_t count), (own, other, share, count)) {
    for (size_t x = 0; x < count; x++) own[x] = other[x] + share * (own[x] - other[x]);
}

WIDENED(add_difference, (float *own, const float *plus, const float *minus, float weight, size_t count),
        (own, plus, minus, weight, count)) {
    for (size_t x = 0; x < count; x++) own[x] += weight * (plus[x] - minus[x]);
}

WIDENED(double_chroma, (const float *half, Sampling sampling, size_t count, float *whole),
        (half, sampling, count, whole)) {
    const float *before = half - 1;
    for (size_t x = 0; sampling == COSITED && x < count; x++)
        whole[2 * x] = half[x], whole[2 * x + 1] = 0.5f * (half[x] + half[x + 1]);
    for (size_t x = 0; sampling == CENTRED && x < count; x++) {
        const float slope = CENTRED_SLOPE * (half[x + 1] - before[x]);
        whole[2 * x] = half[x] - slope, whole[2 * x + 1] = half[x] + slope;
    }
}

WIDENED(halve_chroma, (const float *whole, Sampling sampling, size_t count, float *half),
        (whole, sampling, count, half)) {
    const float *first = whole - REACH;
    float taps[TAPS];
    memcpy(taps, HALVING[sampling], sizeof taps);
    for (size_t x = 0; x < count; x++) {
        const float *around = first + 2 * x, middle = around[REACH];
        half[x] = middle + taps[0] * (around[0] - middle) + taps[1] * (around[1] - middle) +
                  taps[3] * (around[3] - middle) + taps[4] * (around[4] - middle);
    }
}
