/* pnen_pipe MODEL WIDTH HEIGHT filters raw RGB24 frames from stdin to stdout. docs/c.md puts it between two ffmpegs.
 *
 *     cc examples/c/pnen_pipe.c -o pnen_pipe $(pnen-info --cflags --libs)
 */
#include <errno.h>
#include <pnen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

enum { DONE, FAILED, WRONG_USAGE };

static int failed(const char *what, const char *why) {
    fprintf(stderr, "pnen_pipe: %s: %s\n", what, why);
    return FAILED;
}

/* 0 unless the text is a plain positive number. */
static size_t side(const char *text) {
    return text[strspn(text, "0123456789")] ? 0 : strtoul(text, NULL, 10);
}

static pnen_image new_frame(size_t width, size_t height) {
    pnen_image frame = {calloc(height, 3 * width), width, height, (ptrdiff_t)(3 * width), PNEN_RGB, PNEN_U8};
    return frame;
}

/* Say what is running, at the start and whenever a fallback changes it. */
static void announce(pnen_engine *engine, const pnen_image *output, pnen_info *known) {
    pnen_info now = PNEN_INFO_INIT;
    if (pnen_get_info(engine, &now) != PNEN_OK || (known->file == now.file && known->fallback == now.fallback)) return;
    fprintf(stderr, "pnen_pipe: %s %s (%s) writes %zux%zu%s%s\n", now.backend, now.precision, now.file, output->width,
            output->height, now.fallback ? ", as a fallback: " : "", now.fallback ? now.fallback : "");
    *known = now;
}

static int filter(pnen_engine *engine, pnen_clip *clip, const pnen_image *input, const pnen_image *output) {
    size_t input_size = 3 * input->width * input->height, output_size = 3 * output->width * output->height;
    pnen_info known = PNEN_INFO_INIT;
    pnen_picture from = PNEN_PICTURE_INIT, to = PNEN_PICTURE_INIT;
    if (pnen_picture_of(input, &from) || pnen_picture_of(output, &to)) return failed("error", pnen_last_error());
    for (;;) {
        announce(engine, output, &known);
        size_t got = fread(input->data, 1, input_size, stdin);
        if (ferror(stdin)) return failed("cannot read", strerror(errno));
        if (got == 0) return DONE;
        if (got < input_size) return failed("the input ends inside a frame", "are WIDTH and HEIGHT right?");
        if (pnen_process_frame(clip, &from, &to, NULL) != PNEN_OK) return failed("error", pnen_last_error());
        /* Flushed, so that a live source is not held back by the end of a frame. */
        if (fwrite(output->data, 1, output_size, stdout) < output_size || fflush(stdout))
            return failed("cannot write", strerror(errno));
    }
}

int main(int argc, char **argv) {
    size_t width = argc == 4 ? side(argv[2]) : 0, height = argc == 4 ? side(argv[3]) : 0, out_width, out_height;
    if (!width || !height) {
        fputs("usage: pnen_pipe MODEL WIDTH HEIGHT < frames.rgb > filtered.rgb\n", stderr);
        return WRONG_USAGE;
    }
#ifdef _WIN32 /* or the frames would be read and written as text */
    _setmode(_fileno(stdin), _O_BINARY);
    _setmode(_fileno(stdout), _O_BINARY);
#endif
    pnen_engine *engine;
    pnen_clip *clip = NULL;
    int result;
    if (pnen_open(argv[1], NULL, &engine) || pnen_open_clip(engine, &clip) ||
        pnen_output_size(engine, width, height, &out_width, &out_height)) {
        result = failed("error", pnen_last_error());
    } else {
        pnen_image input = new_frame(width, height), output = new_frame(out_width, out_height);
        result = input.data && output.data ? filter(engine, clip, &input, &output) : failed("error", "out of memory");
        free(input.data);
        free(output.data);
    }
    pnen_close_clip(clip);
    pnen_close(engine);
    return result;
}
