/* drive MODEL REPORT [NAME=VALUE...] opens a model, and with width= runs it on the buffer on stdin and writes the
 * output's buffer to stdout. What happened goes to the file REPORT, which leaves stderr to the sanitizers. */
#include "expect.h"

static char **arguments;

static const char *text(const char *name) {
    size_t length = strlen(name);
    for (char **argument = arguments; *argument; argument++)
        if (!strncmp(*argument, name, length) && (*argument)[length] == '=') return *argument + length + 1;
    return NULL;
}

static long number(const char *name) {
    return text(name) ? atol(text(name)) : 0;
}

static int note_tiles(void *tiles, size_t done, size_t total) {
    if (done == total) *(size_t *)tiles = total;
    return 0;
}

/* A buffer of exactly the image's rows, so that a byte too far is caught. */
static char *allocate(pnen_image *image, size_t *size) {
    size_t pitch = (size_t)llabs(image->stride);
    char *buffer = malloc(*size = pitch * image->height);
    EXPECT(buffer);
    image->data = memset(buffer, 0xAB, *size);
    if (image->stride < 0) image->data = buffer + *size - pitch;
    return buffer;
}

static pnen_status process(pnen_engine *engine, size_t *tiles) {
    pnen_image input = {NULL, number("width"), number("height"), number("stride"), number("layout"), number("sample")};
    pnen_image output = input;
    EXPECT_OK(pnen_output_size(engine, input.width, input.height, &output.width, &output.height));
    output.stride *= (ptrdiff_t)(output.width / input.width);
    size_t input_size, output_size;
    char *in = allocate(&input, &input_size), *out = allocate(&output, &output_size);
    EXPECT(fread(in, 1, input_size, stdin) == input_size);
    pnen_settings settings = PNEN_SETTINGS_INIT;
    settings.wrap = number("wrap"), settings.progress = number("on_device") ? NULL : note_tiles;
    settings.user = tiles;
    if (text("strength")) settings.strength = atof(text("strength"));
    pnen_status status = number("on_device")
                             ? pnen_process_on_device(engine, &input, &output, &settings, NULL)
                             : pnen_process_with(engine, &input, number("in_place") ? &input : &output, &settings);
    fwrite(number("in_place") ? in : out, 1, output_size, stdout);
    free(in);
    free(out);
    return status;
}

int main(int argc, char **argv) {
    EXPECT(argc >= 3);
    arguments = argv + 3;
    pnen_options options = PNEN_OPTIONS_INIT;
    options.backend = text("backend"), options.precision = text("precision");
    options.memory_mib = number("memory"), options.threads = 1, options.strict = number("strict");

    pnen_engine *engine;
    size_t tiles = 0;
    pnen_status status = pnen_open(argv[1], &options, &engine);
    if (engine && text("width")) status = process(engine, &tiles);

    FILE *report = fopen(argv[2], "w");
    EXPECT(report);
    fprintf(report, "status=%d\nerror=%s\ntiles=%zu\n", status, status ? pnen_last_error() : "", tiles);
    pnen_info info = PNEN_INFO_INIT;
    if (engine) {
        EXPECT_OK(pnen_get_info(engine, &info));
#define SHOW(field) fprintf(report, #field "=%s\n", info.field ? info.field : "")
        SHOW(name), SHOW(task), SHOW(attention), SHOW(backend), SHOW(precision), SHOW(file);
        SHOW(onnxruntime), SHOW(fallback), SHOW(skipped);
        fprintf(report, "channels=%d\nscale=%d\n", info.channels, info.scale);
        fprintf(report, "strengths=%g to %g\n", info.min_strength, info.max_strength);
    }
    pnen_close(engine);
    return fclose(report);
}
