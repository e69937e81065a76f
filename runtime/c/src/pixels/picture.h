/* A view of pixels in any of the caller's formats, channel by channel, and the checks that make it safe to use. */
#pragma once

#include "planes.h"
#include "pnen.h"

enum { LARGEST_SIDE = INT32_MAX };

typedef struct {
    char *data;
    ptrdiff_t stride, step; /* bytes to the sample below, and to the one on the right */
} Channel;

/* How chroma is sampled along one axis. */
typedef enum { WHOLE, COSITED, CENTRED } Sampling;

/* Three sums of three values and a constant. */
typedef struct {
    float of[3][4];
} Matrix;

typedef struct {
    size_t width, height;
    size_t colours; /* 1 or 3 */
    bool alpha;     /* the channel after the colours */
    Depth depth;
    Channel of[MOST_CHANNELS];
    bool yuv;
    bool coded;        /* YUV, or of limited range: its samples are not the colours themselves */
    bool keeps_chroma; /* of YUV: writing changes only its luma */
    Sampling across, down;
    float luma[3]; /* the shares of red, green and blue in its brightness */
    Matrix decoder, encoder;
} Picture;

/* `role` names it in messages. */
pnen_status read_picture(const pnen_picture *given, const char *role, Picture *picture);

static inline size_t channels_of(const Picture *picture) {
    return picture->colours + picture->alpha;
}
static inline char *sample_at(const Picture *picture, size_t channel, size_t y, size_t x) {
    return picture->of[channel].data + (ptrdiff_t)y * picture->of[channel].stride +
           (ptrdiff_t)x * picture->of[channel].step;
}
static inline size_t sampled(size_t length, Sampling sampling) {
    return sampling == WHOLE ? length : divide_up(length, 2);
}

/* Whether `count` channels from `first` on lie side by side in each pixel. `places` gets where, and `*start` the one
 * that comes first. */
bool are_interleaved(const Picture *picture, size_t first, size_t count, size_t places[], size_t *start);

/* One channel, as a grey picture of its bare samples. */
Picture channel_of(const Picture *picture, size_t channel);

bool pictures_overlap(const Picture *a, const Picture *b);

/* Interleaved pixels at `data`, with no gap. */
Picture packed_picture(void *data, size_t width, size_t height, size_t colours, bool alpha, Depth depth);

/* Unset planes, with the channels of `like`, in `depth`. Give `of[0].data` back to the pool. */
pnen_status new_picture(const Picture *like, size_t width, size_t height, Depth depth, bool lasting, Picture *picture);

static const Depth BYTES = {1, UINT8_MAX, 0}, FLOATS = {sizeof(float), 0, 0};

/* The depth that holds its colours without loss. */
static inline Depth lossless_depth(const Picture *picture) {
    return picture->coded ? FLOATS : picture->depth;
}
