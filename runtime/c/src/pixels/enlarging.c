#include "enlarging.h"

/* The weights of the five samples around the one that the `phase`-th new pixel lies in. */
static void weigh(size_t phase, size_t scale, float weights[5]) {
    for (int tap = 0; tap < 5; tap++) {
        float d = (float)(tap - 2) - (((float)phase + 0.5f) / (float)scale - 0.5f);
        d = d < 0 ? -d : d;
        weights[tap] = d < 1 ? (1.5f * d - 2.5f) * d * d + 1 : d < 2 ? ((2.5f - 0.5f * d) * d - 4) * d + 2 : 0;
    }
}

void enlarge_row(const float *plane, size_t height, size_t width, size_t scale, size_t y, float *scratch, float *row) {
    if (scale == 1) {
        memcpy(row, plane + y * width, width * sizeof *row);
        return;
    }
    float w[5], *line = scratch + 2;
    weigh(y % scale, scale, w);
    memset(line, 0, width * sizeof *line);
    for (size_t tap = 0; tap < 5; tap++) {
        const float *source = plane + smaller(larger(y / scale + tap, 2) - 2, height - 1) * width;
        for (size_t x = 0; x < width; x++) line[x] += w[tap] * source[x];
    }
    scratch[0] = scratch[1] = line[0], line[width] = line[width + 1] = line[width - 1];
    for (size_t phase = 0; phase < scale; phase++) {
        weigh(phase, scale, w);
        for (size_t x = 0; x < width; x++)
            row[x * scale + phase] = w[0] * scratch[x] + w[1] * scratch[x + 1] + w[2] * scratch[x + 2] +
                                     w[3] * scratch[x + 3] + w[4] * scratch[x + 4];
    }
}
