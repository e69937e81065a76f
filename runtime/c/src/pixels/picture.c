#include "picture.h"

#include "base/error.h"
#include "base/pool.h"
#include "coding.h"

static const pnen_status BAD = PNEN_ERROR_ARGUMENT;

static size_t magnitude(ptrdiff_t bytes) {
    return bytes < 0 ? -(size_t)bytes : (size_t)bytes;
}

Picture channel_of(const Picture *picture, size_t channel) {
    const size_t width = sampled(picture->width, channel ? picture->across : WHOLE);
    const size_t height = sampled(picture->height, channel ? picture->down : WHOLE);
    return (Picture){width, height, 1, .depth = picture->depth, .of = {picture->of[channel]}};
}

/* Widen the addresses from `*low` to `*high` by `count` - 1 moves of `distance`. False if they do not all exist. */
static bool reach(size_t count, ptrdiff_t distance, uintptr_t *low, uintptr_t *high) {
    ptrdiff_t bytes;
    if (__builtin_mul_overflow(count - 1, magnitude(distance), &bytes)) return false;
    return distance < 0 ? !__builtin_sub_overflow(*low, bytes, low) : !__builtin_add_overflow(*high, bytes, high);
}

/* The addresses of a channel's lowest sample and of its highest. */
static bool extent(const Picture *picture, size_t channel, uintptr_t *low, uintptr_t *high) {
    const Picture own = channel_of(picture, channel);
    *low = *high = (uintptr_t)own.of->data;
    return reach(own.height, own.of->stride, low, high) && reach(own.width, own.of->step, low, high);
}

static pnen_status read_depth(const pnen_picture *given, const char *role, Depth *depth) {
    const bool planar_yuv = given->format >= PNEN_YUV420 && given->format <= PNEN_YUV444,
               high = given->format == PNEN_P010;
    if (given->sample < PNEN_U8 || given->sample > PNEN_F32)
        return fail(BAD, "the %s has the unknown sample type %d", role, (int)given->sample);
    if (given->format >= PNEN_NV12 && given->sample != (high ? PNEN_U16 : PNEN_U8))
        return fail(BAD, "the %s is %s-bit integers", role,
                    high ? "P010, whose samples are 16" : "NV12, whose samples are 8");
    *depth = given->sample == PNEN_U8 ? BYTES : FLOATS;
    if (given->sample != PNEN_U16 && given->bits && given->bits != 8 * (int)depth->size)
        return fail(BAD, "the %s's %zu-bit samples cannot hold a depth of %d bits", role, 8 * depth->size, given->bits);
    if (given->sample != PNEN_U16) return PNEN_OK;
    const int bits = given->bits ? given->bits : high ? 10 : planar_yuv ? 0 : 16;
    if (bits < 8 || bits > 16)
        return fail(BAD, "say how many bits of the %s's 16 are in use, from 8 to 16; got %d", role, bits);
    *depth = (Depth){2, (1u << bits) - 1, high ? 16 - (unsigned)bits : 0};
    return PNEN_OK;
}

static pnen_status read_channel(const pnen_picture *given, const char *role, size_t channel, Picture *picture) {
    const bool shared = given->format >= PNEN_NV12 && channel > 0;
    const size_t plane = channel == picture->colours ? 3 : shared ? 1 : channel, size = picture->depth.size;
    const size_t gapless = shared ? 2 * size : size, row = channel_of(picture, channel).width * gapless;
    Channel *own = &picture->of[channel];
    if (!given->planes[plane]) return fail(BAD, "the %s's plane %zu is null", role, plane);
    *own = (Channel){(char *)given->planes[plane] + (shared && channel == 2) * size, given->strides[plane],
                     given->steps[plane] ? given->steps[plane] : (ptrdiff_t)gapless};
    if (!given->steps[plane] && magnitude(own->stride) < row)
        return fail(BAD, "the stride of the %s's plane %zu is %td bytes, and a row needs %zu", role, plane, own->stride,
                    row);
    if (((uintptr_t)own->data | magnitude(own->stride) | magnitude(own->step)) % size)
        return fail(BAD, "the %s's data and stride must be multiples of %zu, the size of a sample", role, size);
    uintptr_t low, high;
    if (extent(picture, channel, &low, &high)) return PNEN_OK;
    return fail(BAD, "the %s's %zu rows of %td bytes overflow the address space", role, picture->height, own->stride);
}

pnen_status read_picture(const pnen_picture *given, const char *role, Picture *picture) {
    const pnen_format format = given->format;
    if (format < PNEN_PLANAR_GREY || format > PNEN_P010)
        return fail(BAD, "the %s has the unknown format %d", role, (int)format);
    if (!given->width || !given->height || larger(given->width, given->height) > smaller(LARGEST_SIDE, SIZE_MAX / 16))
        return fail(BAD, "the %s is %zux%zu; each side must be 1 to %d", role, given->width, given->height,
                    LARGEST_SIDE);
    if ((unsigned)given->siting > PNEN_TOP_LEFT)
        return fail(BAD, "the %s has the unknown siting %d", role, (int)given->siting);
    *picture = (Picture){.width = given->width, .height = given->height, .alpha = given->planes[3]};
    picture->colours = format == PNEN_PLANAR_GREY ? 1 : 3, picture->yuv = format >= PNEN_YUV420;
    if (picture->yuv && picture->alpha) return fail(BAD, "the %s is YUV, which takes no plane of alpha", role);
    if (picture->yuv && format != PNEN_YUV444) picture->across = given->siting == PNEN_CENTRE ? CENTRED : COSITED;
    if (picture->across && format != PNEN_YUV422) picture->down = given->siting == PNEN_TOP_LEFT ? COSITED : CENTRED;
    TRY(read_depth(given, role, &picture->depth));
    for (size_t channel = 0; channel < channels_of(picture); channel++)
        TRY(read_channel(given, role, channel, picture));
    return set_coding(picture, given->matrix, given->range, role);
}

bool are_interleaved(const Picture *picture, size_t first, size_t count, size_t places[], size_t *start) {
    const Channel *own = picture->of + first;
    size_t lowest = 0, taken = 0;
    for (size_t c = 1; c < count; c++)
        if ((uintptr_t)own[c].data < (uintptr_t)own[lowest].data) lowest = c;
    for (size_t c = 0; c < count; c++) {
        places[c] = ((uintptr_t)own[c].data - (uintptr_t)own[lowest].data) / picture->depth.size;
        if (places[c] >= count || own[c].stride != own->stride || own[c].step != own->step) return false;
        taken |= 1u << places[c];
    }
    *start = first + lowest;
    return taken == (1u << count) - 1;
}

bool pictures_overlap(const Picture *a, const Picture *b) {
    uintptr_t a_low, a_high, b_low, b_high;
    for (size_t i = 0; i < channels_of(a); i++)
        for (size_t j = 0; j < channels_of(b); j++)
            if (extent(a, i, &a_low, &a_high) && extent(b, j, &b_low, &b_high) && a_low < b_high + b->depth.size &&
                b_low < a_high + a->depth.size)
                return true;
    return false;
}

Picture packed_picture(void *data, size_t width, size_t height, size_t colours, bool alpha, Depth depth) {
    Picture picture = {.width = width, .height = height, .colours = colours, .alpha = alpha, .depth = depth};
    const size_t step = channels_of(&picture) * depth.size;
    for (size_t c = 0; c < channels_of(&picture); c++)
        picture.of[c] = (Channel){(char *)data + c * depth.size, (ptrdiff_t)(width * step), (ptrdiff_t)step};
    return picture;
}

pnen_status new_picture(const Picture *like, size_t width, size_t height, Depth depth, bool lasting, Picture *picture) {
    *picture =
        (Picture){.width = width, .height = height, .colours = like->colours, .alpha = like->alpha, .depth = depth};
    memcpy(picture->luma, like->luma, sizeof like->luma);
    ptrdiff_t plane, all;
    if (__builtin_mul_overflow(width * depth.size, height, &plane) ||
        __builtin_mul_overflow(plane, channels_of(like), &all))
        return out_of_memory();
    char *data = lasting ? pool_take_lasting((size_t)all) : pool_take((size_t)all, 0);
    for (size_t c = 0; data && c < channels_of(like); c++)
        picture->of[c] = (Channel){data + c * (size_t)plane, (ptrdiff_t)(width * depth.size), (ptrdiff_t)depth.size};
    return data ? PNEN_OK : out_of_memory();
}
