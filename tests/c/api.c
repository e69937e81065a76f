/* api CASE MODEL holds the promises of pnen.h that only C can test. MODEL does not change the size. */
#include <math.h>
#include <pthread.h>
#include <stdint.h>
#ifndef _WIN32
#include <sys/wait.h>
#include <unistd.h>
#endif

#include "expect.h"

#define REFUSED(call, words) EXPECT_ERROR(call, PNEN_ERROR_ARGUMENT, words)

enum { SIDE = 9, LONG_SIDE = 1000, ROUNDS = 20 };

static const char *model;

typedef struct {
    float pixels[SIDE * SIDE * 3];
    pnen_image view;
} Frame;

static void fill(Frame *frame, unsigned seed) {
    for (size_t i = 0; i < SIDE * SIDE * 3; i++) frame->pixels[i] = (float)((i * 37 + seed * 101) % 256) / 255;
    frame->view = (pnen_image){frame->pixels, SIDE, SIDE, SIDE * 3 * sizeof(float), PNEN_RGB, PNEN_F32};
}

static pnen_engine *open_model(void) {
    pnen_options options = PNEN_OPTIONS_INIT;
    options.threads = 1, options.memory_mib = 1;
    pnen_engine *engine;
    EXPECT_OK(pnen_open(model, &options, &engine));
    return engine;
}

static void run(pnen_engine *engine, unsigned seed, Frame *result) {
    Frame frame;
    fill(&frame, seed), fill(result, 0);
    EXPECT_OK(pnen_process(engine, &frame.view, &result->view, NULL, NULL));
}

static void null_pointers_are_refused(pnen_engine *engine) {
    Frame frame;
    fill(&frame, 0);
    pnen_image *image = &frame.view, empty = *image;
    pnen_engine *opened = engine;
    pnen_info info = PNEN_INFO_INIT;
    size_t size;
    empty.data = NULL;
    REFUSED(pnen_open(NULL, NULL, &opened), "model is null");
    EXPECT(!opened);
    REFUSED(pnen_open("", NULL, &opened), "empty");
    REFUSED(pnen_open(model, NULL, NULL), "null");
    REFUSED(pnen_get_info(NULL, &info), "engine is null");
    REFUSED(pnen_get_info(engine, NULL), "info is null");
    REFUSED(pnen_output_size(NULL, 1, 1, &size, &size), "engine is null");
    REFUSED(pnen_output_size(engine, 1, 1, &size, NULL), "size is null");
    REFUSED(pnen_process(NULL, image, image, NULL, NULL), "engine is null");
    REFUSED(pnen_process(engine, NULL, image, NULL, NULL), "input is null");
    REFUSED(pnen_process(engine, image, NULL, NULL, NULL), "output is null");
    REFUSED(pnen_process(engine, &empty, image, NULL, NULL), "input's data is null");
    pnen_close(NULL);
}

static void bad_images_are_refused(pnen_engine *engine) {
    Frame in, out;
#define SPOILED(change, words)                                                                                         \
    do {                                                                                                               \
        fill(&in, 0), fill(&out, 0), change;                                                                           \
        REFUSED(pnen_process(engine, &in.view, &out.view, NULL, NULL), words);                                         \
    } while (0)
    SPOILED(in.view.stride = 0, "stride is 0 bytes, and a row needs 108");
    SPOILED(in.view.stride -= 4, "input's stride is 104");
    SPOILED(out.view.stride = -104, "output's stride is -104");
    SPOILED(in.view.stride += 1, "multiples of 4");
    SPOILED(in.view.data = (char *)in.pixels + 1, "multiples of 4");
    SPOILED(in.view.stride = PTRDIFF_MAX / 4 * 4, "overflow");
    SPOILED(in.view.stride = PTRDIFF_MIN, "overflow");
    SPOILED(in.view.stride = PTRDIFF_MIN / 16, "overflow");
    SPOILED(in.view.width = 0, "is 0x9");
    SPOILED(in.view.width = SIZE_MAX / 12 + 1, "each side"); /* a row of it wraps round to a few bytes */
    SPOILED(in.view.height = SIZE_MAX, "each side");
    SPOILED(out.view.height = 8, "is 9x8, and must be 9x9");
    SPOILED(in.view.layout = 0, "unknown layout 0");
    SPOILED(out.view.sample = 77, "unknown sample type 77");
    SPOILED(out.view.layout = PNEN_BGR, "layout and sample type of the input");
    SPOILED(in.pixels[SIDE * SIDE * 3 - 1] = NAN, "NaN");
    SPOILED(in.pixels[0] = -INFINITY, "infinity");
    size_t size;
    REFUSED(pnen_output_size(engine, 1, SIZE_MAX, &size, &size), "each side");
    run(engine, 1, &out);
}

static void structs_of_other_releases_work(pnen_engine *engine) {
    struct {
        pnen_options known;
        long later;
    } options = {PNEN_OPTIONS_INIT, 0};
    pnen_engine *opened;
    options.known.struct_size = sizeof options, options.known.threads = 1;
    EXPECT_OK(pnen_open(model, &options.known, &opened));
    pnen_close(opened);
    options.later = 1;
    REFUSED(pnen_open(model, &options.known, &opened), "upgrade");
    options.known.struct_size = 0;
    REFUSED(pnen_open(model, &options.known, &opened), "PNEN_OPTIONS_INIT");
    options.known.struct_size = sizeof options.known, options.known.threads = -1;
    REFUSED(pnen_open(model, &options.known, &opened), "threads");

    struct {
        pnen_info known;
        long later;
    } info = {PNEN_INFO_INIT, 1};
    EXPECT_OK(pnen_get_info(engine, &info.known));
    EXPECT(info.later == 1);
    info.known.struct_size = sizeof info;
    EXPECT_OK(pnen_get_info(engine, &info.known));
    EXPECT(info.later == 0 && info.known.scale == 1);
    info.known.struct_size = 8;
    REFUSED(pnen_get_info(engine, &info.known), "PNEN_INFO_INIT");
    info.known.struct_size = offsetof(pnen_info, min_strength), info.known.min_strength = 7; /* the first release's */
    EXPECT_OK(pnen_get_info(engine, &info.known));
    EXPECT(info.known.min_strength == 7);

    struct {
        pnen_settings known;
        long later;
    } settings = {PNEN_SETTINGS_INIT, 0};
    Frame frame;
    fill(&frame, 0);
    settings.known.struct_size = sizeof settings;
    EXPECT_OK(pnen_process_with(engine, &frame.view, &frame.view, &settings.known));
    EXPECT_OK(pnen_process_with(engine, &frame.view, &frame.view, NULL));
    settings.later = 1;
    REFUSED(pnen_process_with(engine, &frame.view, &frame.view, &settings.known), "upgrade");
    REFUSED(pnen_process_with(engine, &frame.view, &frame.view, &(pnen_settings){0}), "PNEN_SETTINGS_INIT");
}

typedef struct {
    pnen_engine *engine;
    const pnen_image *image;
    size_t calls, total, stop_at;
} Watch;

static int watch(void *user, size_t done, size_t total) {
    Watch *w = user;
    if (w->calls && done == w->calls - 1) return 0; /* it is told again while a tile runs */
    pnen_info info = PNEN_INFO_INIT;
    EXPECT(done == w->calls++);
    EXPECT_OK(pnen_get_info(w->engine, &info));
    REFUSED(pnen_process(w->engine, w->image, w->image, NULL, NULL), "progress function");
    w->total = total;
    return done == w->stop_at;
}

static void progress_counts_tiles_and_cancels(pnen_engine *engine) {
    static uint8_t pixels[100][LONG_SIDE];
    pnen_image image = {pixels, LONG_SIDE, 100, LONG_SIDE, PNEN_GREY, PNEN_U8};
    Watch stopped = {engine, &image, 0, 0, 1}, finished = {engine, &image, 0, 0, SIZE_MAX};
    EXPECT_ERROR(pnen_process(engine, &image, &image, watch, &stopped), PNEN_CANCELLED, "cancelled after 1 of");
    EXPECT(stopped.calls == 2 && stopped.total > 1);
    EXPECT_OK(pnen_process(engine, &image, &image, watch, &finished));
    EXPECT(finished.calls == stopped.total + 1);
}

typedef struct {
    pnen_engine *shared; /* or null, to open one */
    unsigned seed;
    Frame results[ROUNDS];
} Worker;

static void *work(void *argument) {
    Worker *worker = argument;
    pnen_engine *own = worker->shared ? NULL : open_model(), *none;
    char missing[32];
    snprintf(missing, sizeof missing, "missing-%u.json", worker->seed);
    for (unsigned i = 0; i < ROUNDS; i++) {
        run(own ? own : worker->shared, worker->seed + i, &worker->results[i]);
        EXPECT_ERROR(pnen_open(missing, NULL, &none), PNEN_ERROR_MODEL, missing);
    }
    pnen_close(own);
    return NULL;
}

static void two_threads(pnen_engine *shared) {
    static Worker workers[2];
    pthread_t threads[2];
    for (unsigned t = 0; t < 2; t++) {
        workers[t].shared = shared, workers[t].seed = 100 * t;
        EXPECT(!pthread_create(&threads[t], NULL, work, &workers[t]));
    }
    for (unsigned t = 0; t < 2; t++) pthread_join(threads[t], NULL);
    pnen_engine *alone = open_model();
    Frame expected;
    for (unsigned i = 0; i < 2 * ROUNDS; i++) {
        run(alone, workers[i % 2].seed + i / 2, &expected);
        EXPECT(!memcmp(expected.pixels, workers[i % 2].results[i / 2].pixels, sizeof expected.pixels));
    }
    pnen_close(alone);
}

#ifndef _WIN32 /* which has neither forks nor sanitizers */
static void a_fork_runs_and_closes_an_engine(pnen_engine *idle) {
    pnen_options options = PNEN_OPTIONS_INIT;
    options.threads = 2; /* so that onnxruntime has a thread to miss */
    pnen_engine *engine, *unused;
    Frame expected, result;
    EXPECT_OK(pnen_open(model, &options, &engine));
    EXPECT_OK(pnen_open(model, &options, &unused));
    run(engine, 1, &expected), run(unused, 1, &result), run(idle, 1, &result);
    pid_t child = fork();
    if (child == 0) alarm(120);
    EXPECT(!chdir("/"));
    run(engine, 1, &result);
    EXPECT(!memcmp(expected.pixels, result.pixels, sizeof result.pixels));
    pnen_close(engine), pnen_close(unused);
    if (child == 0) _exit(0); /* past LeakSanitizer: the parent's sessions are abandoned on purpose */
    int status;
    EXPECT(waitpid(child, &status, 0) == child && status == 0);
}

__attribute__((weak)) size_t __sanitizer_get_current_allocated_bytes(void);

/* LeakSanitizer finds what is lost. This also finds what is kept: under 16 bytes a step, after a few to settle. */
static void stays_level(void (*step)(pnen_engine *, unsigned), pnen_engine *engine, unsigned steps) {
    EXPECT(__sanitizer_get_current_allocated_bytes);
    for (unsigned i = 0; i < 3; i++) step(engine, i);
    size_t before = __sanitizer_get_current_allocated_bytes();
    for (unsigned i = 0; i < steps; i++) step(engine, i);
    EXPECT(__sanitizer_get_current_allocated_bytes() < before + 16 * steps);
}

static void one_frame(pnen_engine *engine, unsigned seed) {
    run(engine, seed, &(Frame){0});
}

static void one_life(pnen_engine *engine, unsigned seed) {
    one_frame(engine = open_model(), seed);
    pnen_close(engine);
}

static void a_thousand_frames_leak_nothing(pnen_engine *engine) {
    stays_level(one_frame, engine, 1000);
}
static void a_hundred_engines_leak_nothing(pnen_engine *engine) {
    stays_level(one_life, engine, 100);
}
#endif

static int third_time(void *calls, size_t done, size_t total) {
    return done < total && ++*(int *)calls == 3;
}

/* MODEL takes well over 0.1 s for this picture. */
static void a_tile_is_cancelled_on_its_way(pnen_engine *small) {
    static uint8_t pixels[1000][LONG_SIDE];
    pnen_image image = {pixels, LONG_SIDE, 1000, LONG_SIDE, PNEN_GREY, PNEN_U8};
    pnen_options options = PNEN_OPTIONS_INIT;
    options.threads = 1, options.memory_mib = 1 << 14;
    pnen_engine *engine;
    Frame expected, result;
    int calls = 0;
    EXPECT_OK(pnen_open(model, &options, &engine));
    EXPECT_ERROR(pnen_process(engine, &image, &image, third_time, &calls), PNEN_CANCELLED, "after 0 of 1");
    run(small, 1, &expected), run(engine, 1, &result);
    EXPECT(!memcmp(expected.pixels, result.pixels, sizeof result.pixels));
    pnen_close(engine);
}

static void count_lines(void *lines, pnen_level level, const char *message) {
    *(int *)lines += level == PNEN_NOTE && strstr(message, "running ");
}

static void a_chain_takes_a_batch_of_planes(pnen_engine *engine) {
    char both[1000];
    int lines = 0;
    pnen_options options = PNEN_OPTIONS_INIT;
    options.log = count_lines, options.log_user = &lines;
    pnen_engine *chain;
    pnen_info info = PNEN_INFO_INIT;
    snprintf(both, sizeof both, "%s,%s", model, model);
    EXPECT_OK(pnen_open(both, &options, &chain));
    EXPECT_OK(pnen_get_info(chain, &info));
    EXPECT(lines == 2 && info.models == 2 && strchr(info.name, ','));
    REFUSED(pnen_get_model_info(chain, 2, &info), "has 2 models");

    Frame frames[2];
    float planes[2][3][SIDE * SIDE];
    pnen_picture inputs[] = {PNEN_PICTURE_INIT, PNEN_PICTURE_INIT}, outputs[] = {PNEN_PICTURE_INIT, PNEN_PICTURE_INIT};
    for (unsigned i = 0; i < 2; i++) {
        fill(frames + i, i);
        EXPECT_OK(pnen_picture_of(&frames[i].view, inputs + i));
        outputs[i].width = outputs[i].height = SIDE, outputs[i].format = PNEN_PLANAR_RGB, outputs[i].sample = PNEN_F32;
        for (size_t c = 0; c < 3; c++)
            outputs[i].planes[c] = planes[i][c], outputs[i].strides[c] = SIDE * sizeof(float);
    }
    EXPECT_OK(pnen_process_pictures(chain, inputs, outputs, 2, NULL));
    for (size_t i = 0; i < 2; i++) {
        for (int pass = 0; pass < 2; pass++)
            EXPECT_OK(pnen_process(engine, &frames[i].view, &frames[i].view, NULL, NULL));
        for (size_t at = 0; at < SIDE * SIDE * 3; at++) {
            const float difference = planes[i][at % 3][at / 3] - frames[i].pixels[at];
            EXPECT(-1e-4f < difference && difference < 1e-4f);
        }
    }
    inputs[1].width = outputs[1].width = SIDE - 1;
    REFUSED(pnen_process_pictures(chain, inputs, outputs, 2, NULL), "input 1 differs");
    pnen_close(chain);
}

/* Each plane has exactly its size, so that a byte too far is caught. */
static void every_video_format_stays_inside_its_planes(pnen_engine *engine) {
    pnen_clip *clip;
    pnen_settings settings = PNEN_SETTINGS_INIT;
    EXPECT_OK(pnen_open_clip(engine, &clip));
    for (unsigned round = 0; round < 30; round++) {
        pnen_picture frame = PNEN_PICTURE_INIT;
        frame.format = (pnen_format)(PNEN_YUV420 + round % 5), frame.siting = (pnen_siting)(round % 3);
        frame.width = round == 7 ? 1301 : 1 + round % 7, frame.height = 1 + round % 4;
        const int paired = frame.format >= PNEN_NV12, deep = frame.format == PNEN_P010 || frame.format == PNEN_YUV422;
        frame.sample = deep ? PNEN_U16 : PNEN_U8;
        if (deep && !paired) {
            REFUSED(pnen_process_frame(clip, &frame, &frame, NULL), "say how many bits");
            frame.bits = 12;
        }
        for (int c = 0; c < 3 - paired; c++) {
            const size_t width = c && frame.format != PNEN_YUV444 ? (frame.width + 1) / 2 << paired : frame.width;
            const int halved = c && frame.format != PNEN_YUV444 && frame.format != PNEN_YUV422;
            const size_t size = (width << deep) * ((frame.height + halved) >> halved);
            frame.planes[c] = memset(malloc(size), paired ? 128 : 8, size),
            frame.strides[c] = (ptrdiff_t)(width << deep);
        }
        settings.luma = round % 4 == 1, settings.wrap = round == 3;
        EXPECT_OK(pnen_process_frame(clip, &frame, &frame, &settings));
        frame.strides[1]--;
        REFUSED(pnen_process_frame(clip, &frame, &frame, &settings), "plane 1");
        for (int c = 0; c < 3; c++) free(frame.planes[c]);
    }
    pnen_close_clip(clip);
}

int main(int argc, char **argv) {
    EXPECT(argc == 3);
    model = argv[2];
    if (!strcmp(argv[1], "two_engines_start_and_run_on_two_threads")) {
        two_threads(NULL);
        return puts("held") < 0;
    }

    void (*chosen)(pnen_engine *) = !strcmp(argv[1], "two_threads_share_an_engine") ? two_threads : NULL;
#define CASE(name)                                                                                                     \
    if (!strcmp(argv[1], #name)) chosen = name
    CASE(null_pointers_are_refused);
    CASE(bad_images_are_refused);
    CASE(structs_of_other_releases_work);
    CASE(progress_counts_tiles_and_cancels);
    CASE(a_tile_is_cancelled_on_its_way);
    CASE(a_chain_takes_a_batch_of_planes);
    CASE(every_video_format_stays_inside_its_planes);
#ifndef _WIN32
    CASE(a_fork_runs_and_closes_an_engine);
    CASE(a_thousand_frames_leak_nothing);
    CASE(a_hundred_engines_leak_nothing);
#endif
    EXPECT(chosen);
    pnen_engine *engine = open_model();
    chosen(engine);
    pnen_close(engine);
    return puts("held") < 0;
}
