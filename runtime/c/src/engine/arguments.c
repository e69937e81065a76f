#include "arguments.h"

#include "base/basics.h"
#include "base/error.h"

enum { MOST_THREADS = 1024, LARGEST_STRUCT = 4096 };

/* The size of each tagged struct in its first release, which stays the least that a caller may pass. */
#define SIZE_THROUGH(type, field) (offsetof(type, field) + sizeof(((type *)0)->field))
#define FIRST_OPTIONS_SIZE SIZE_THROUGH(pnen_options, strict)
#define FIRST_SETTINGS_SIZE SIZE_THROUGH(pnen_settings, user)
#define FIRST_PICTURE_SIZE SIZE_THROUGH(pnen_picture, siting)
#define FIRST_INFO_SIZE SIZE_THROUGH(pnen_info, skipped)

pnen_status null_argument(const char *name) {
    return fail(PNEN_ERROR_ARGUMENT, "%s is null", name);
}

static pnen_status check_struct_size(size_t size, size_t least, const char *initialiser) {
    if (least <= size && size <= LARGEST_STRUCT) return PNEN_OK;
    return fail(PNEN_ERROR_ARGUMENT, "struct_size is %zu: start from %s", size, initialiser);
}

static pnen_status copy_known(const void *given, size_t given_size, void *known, size_t known_size) {
    memcpy(known, given, smaller(given_size, known_size));
    for (size_t at = known_size; at < given_size; at++) /* ignoring a request would be worse than refusing */
        if (((const char *)given)[at])
            return fail(PNEN_ERROR_ARGUMENT, "an option is set that libpnen %s does not have: upgrade it",
                        pnen_version());
    return PNEN_OK;
}

pnen_status read_options(const pnen_options *given, pnen_options *options) {
    *options = (pnen_options)PNEN_OPTIONS_INIT;
    if (!given) return PNEN_OK;
    TRY(check_struct_size(given->struct_size, FIRST_OPTIONS_SIZE, "PNEN_OPTIONS_INIT"));
    TRY(copy_known(given, given->struct_size, options, sizeof *options));
    if (options->threads < 0 || options->threads > MOST_THREADS)
        return fail(PNEN_ERROR_ARGUMENT, "threads must be 0 to %d, got %d", MOST_THREADS, options->threads);
    return PNEN_OK;
}

pnen_status read_settings(const pnen_settings *given, pnen_settings *settings) {
    *settings = (pnen_settings)PNEN_SETTINGS_INIT;
    if (!given) return PNEN_OK;
    TRY(check_struct_size(given->struct_size, FIRST_SETTINGS_SIZE, "PNEN_SETTINGS_INIT"));
    return copy_known(given, given->struct_size, settings, sizeof *settings);
}

pnen_status read_nth_picture(const pnen_picture *given, size_t index, const char *role, Picture *picture) {
    pnen_picture known = PNEN_PICTURE_INIT;
    if (!given) return fail(PNEN_ERROR_ARGUMENT, "the %s is null", role);
    TRY(check_struct_size(given->struct_size, FIRST_PICTURE_SIZE, "PNEN_PICTURE_INIT"));
    TRY(copy_known((const char *)given + index * given->struct_size, given->struct_size, &known, sizeof known));
    return read_picture(&known, role, picture);
}

pnen_status picture_of(const pnen_image *image, const char *role, pnen_picture *picture) {
    /* Where red or grey, green, blue and alpha are in a pixel, counting from 1. */
    static const unsigned char places[][4] = {[PNEN_GREY] = {1},          [PNEN_RGB] = {1, 2, 3},
                                              [PNEN_BGR] = {3, 2, 1},     [PNEN_RGBA] = {1, 2, 3, 4},
                                              [PNEN_BGRA] = {3, 2, 1, 4}, [PNEN_GREY_ALPHA] = {1, 0, 0, 2}};
    const pnen_status bad = PNEN_ERROR_ARGUMENT;
    if (!image || !image->data) return fail(bad, "the %s%s is null", role, image ? "'s data" : "");
    if (image->layout < PNEN_GREY || image->layout > PNEN_GREY_ALPHA)
        return fail(bad, "the %s has the unknown layout %d", role, (int)image->layout);
    const unsigned char *own = places[image->layout];
    const size_t size = image->sample == PNEN_U8 ? 1 : image->sample == PNEN_U16 ? 2 : 4;
    const size_t pixel = size * larger(larger(own[0], own[2]), own[3]),
                 row = smaller(image->width, LARGEST_SIDE) * pixel;
    *picture = (pnen_picture)PNEN_PICTURE_INIT;
    picture->width = image->width, picture->height = image->height, picture->sample = image->sample;
    picture->format = own[1] ? PNEN_PLANAR_RGB : PNEN_PLANAR_GREY;
    for (size_t c = 0; c < 4; c++) {
        picture->planes[c] = own[c] ? (char *)image->data + (own[c] - 1u) * size : NULL;
        picture->strides[c] = image->stride, picture->steps[c] = (ptrdiff_t)pixel;
    }
    Picture checked;
    TRY(read_picture(picture, role, &checked));
    if ((image->stride < 0 ? -(size_t)image->stride : (size_t)image->stride) >= row) return PNEN_OK;
    return fail(bad, "the %s's stride is %td bytes, and a row needs %zu", role, image->stride, row);
}

pnen_status pnen_picture_of(const pnen_image *image, pnen_picture *picture) {
    pnen_picture known;
    if (!picture) return null_argument("the picture");
    TRY(check_struct_size(picture->struct_size, FIRST_PICTURE_SIZE, "PNEN_PICTURE_INIT"));
    TRY(picture_of(image, "image", &known));
    known.struct_size = picture->struct_size;
    memcpy(picture, &known, smaller(known.struct_size, sizeof known));
    return PNEN_OK;
}

pnen_status write_info(pnen_info known, pnen_info *given) {
    TRY(check_struct_size(known.struct_size = given->struct_size, FIRST_INFO_SIZE, "PNEN_INFO_INIT"));
    memset(given, 0, known.struct_size);
    memcpy(given, &known, smaller(known.struct_size, sizeof known));
    return PNEN_OK;
}
