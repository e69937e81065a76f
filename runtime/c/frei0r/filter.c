/* A frei0r filter on libpnen. frei0r has no way to fail, so a failure goes to stderr and is drawn on the frame. */
#include <pnen.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "host.h"
#include "interface.h"
#include "os.h"

enum { MODEL, STRENGTH, PARAMETERS };

/* The strength is text, since hosts hold a frei0r number to the range from 0 to 1. */
static const f0r_param_info_t PARAMETER_INFO[PARAMETERS] = {
    {"model", F0R_PARAM_STRING, "A shipped model, or an export's .json, .onnx or .plan file"},
    {"strength", F0R_PARAM_STRING, "Less than 1 changes less; up to 4 is smoother"},
};
static const char *const DEFAULTS[PARAMETERS] = {"l0", "1"};

/* Editors make an instance for each of their threads. Those that name one model share its engine, and take turns. */
typedef struct Shared {
    struct Shared *next;
    pnen_engine *engine;
    size_t users;
    const char *fallback; /* the last that was reported */
    char model[];
} Shared;

static Shared *shared_engines;
static OsLock shared_lock = OS_LOCK_INIT;

/* The lock is held while a model loads, so that instances which start together wait for one load. */
static Shared *acquire_engine(const char *model, const char **problem) {
    os_lock(&shared_lock);
    Shared *shared = shared_engines;
    while (shared && strcmp(shared->model, model)) shared = shared->next;
    if (shared) {
        shared->users++;
    } else if (!(shared = calloc(1, sizeof *shared + strlen(model) + 1))) {
        *problem = "out of memory";
    } else if (pnen_open(model, NULL, &shared->engine)) {
        *problem = pnen_last_error();
        free(shared);
        shared = NULL;
    } else {
        strcpy(shared->model, model);
        shared->users = 1, shared->next = shared_engines;
        shared_engines = shared;
    }
    os_unlock(&shared_lock);
    return shared;
}

static void release_engine(Shared *shared) {
    if (!shared) return;
    os_lock(&shared_lock);
    if (!--shared->users) {
        Shared **link = &shared_engines;
        while (*link != shared) link = &(*link)->next;
        *link = shared->next;
        pnen_close(shared->engine);
        free(shared);
    }
    os_unlock(&shared_lock);
}

static void tell_fallback(Shared *shared) {
    pnen_info info = PNEN_INFO_INIT;
    if (pnen_get_info(shared->engine, &info) || !info.fallback) return;
    os_lock(&shared_lock);
    if (info.fallback != shared->fallback)
        fprintf(stderr, "pnen: running on %s %s as a fallback: %s\n", info.backend, info.precision, info.fallback);
    shared->fallback = info.fallback;
    os_unlock(&shared_lock);
}

typedef struct {
    OsLock lock; /* an editor may set a parameter while a frame is rendered */
    size_t width, height;
    char *values[PARAMETERS]; /* null for the default */
    Shared *shared;
    pnen_clip *clip;
    double time, interval; /* of the last frame, and from the one before to that; or 0 */
    bool tried;            /* to open the model */
    bool complained;       /* since a parameter changed */
    size_t frames, failures;
} Filter;

static const char *value_of(const Filter *filter, int index) {
    return filter->values[index] ? filter->values[index] : DEFAULTS[index];
}

/* Returns false, for the caller to pass on. */
OS_PRINTF(2, 3) static bool complain(Filter *filter, const char *format, ...) {
    if (filter->complained) return false;
    filter->complained = true;
    char message[2048];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    fprintf(stderr, "pnen: error: %s\n", message);
    return false;
}

/* At the first frame, because hosts make instances only to ask about them, and set parameters one at a time. */
static bool open_model(Filter *filter) {
    if (filter->tried) return filter->shared;
    filter->tried = true;
    preload_onnxruntime();
    const char *problem = NULL;
    if (!(filter->shared = acquire_engine(value_of(filter, MODEL), &problem))) return complain(filter, "%s", problem);
    pnen_info info = PNEN_INFO_INIT;
    if (pnen_get_info(filter->shared->engine, &info) || info.scale > 1)
        complain(filter, "%s enlarges, and a frei0r filter cannot change the size: use pnen-infer",
                 value_of(filter, MODEL));
    else if (pnen_open_clip(filter->shared->engine, &filter->clip))
        complain(filter, "%s", pnen_last_error());
    else
        return true;
    release_engine(filter->shared);
    filter->shared = NULL;
    return false;
}

static bool read_number(const char *text, double *number) {
    char *end;
    *number = os_parse_number(text, &end);
    return end != text && !*end;
}

static bool process(Filter *filter, const uint32_t *input, uint32_t *output) {
    pnen_settings settings = PNEN_SETTINGS_INIT;
    if (!open_model(filter)) return false;
    if (!read_number(value_of(filter, STRENGTH), &settings.strength))
        return complain(filter, "strength must be a number, got '%s'", value_of(filter, STRENGTH));
    pnen_image image = {(void *)input, filter->width, filter->height, (ptrdiff_t)(4 * filter->width),
                        PNEN_RGBA,     PNEN_U8};
    pnen_picture from = PNEN_PICTURE_INIT, to = PNEN_PICTURE_INIT;
    const pnen_status described = pnen_picture_of(&image, &from);
    image.data = output;
    if (described || pnen_picture_of(&image, &to) || pnen_process_frame(filter->clip, &from, &to, &settings))
        return complain(filter, "%s", pnen_last_error());
    tell_fallback(filter->shared);
    return true;
}

/* Magenta stripes across the frame, for the user of an editor, who sees no stderr. */
static void draw_failure(const Filter *filter, const uint32_t *input, uint32_t *output) {
    static const uint8_t MAGENTA[4] = {255, 0, 255, 255};
    for (size_t y = 0, at = 0; y < filter->height; y++)
        for (size_t x = 0; x < filter->width; x++, at++)
            memmove(&output[at], (x + y) / 16 % 2 ? (const void *)&input[at] : MAGENTA, sizeof MAGENTA);
}

static void forget_model(Filter *filter) {
    pnen_close_clip(filter->clip);
    release_engine(filter->shared);
    filter->clip = NULL, filter->shared = NULL, filter->tried = false;
}

int f0r_init(void) {
    return 1;
}

void f0r_deinit(void) {}

void f0r_get_plugin_info(f0r_plugin_info_t *info) {
    *info = (f0r_plugin_info_t){
        .name = "pnen",
        .author = "The pnen project",
        .plugin_type = F0R_PLUGIN_TYPE_FILTER,
        .color_model = F0R_COLOR_MODEL_RGBA8888,
        .frei0r_version = FREI0R_MAJOR_VERSION,
        .major_version = PNEN_VERSION_MAJOR,
        .minor_version = PNEN_VERSION_MINOR,
        .num_params = PARAMETERS,
        .explanation = "Edge-preserving smoothing or denoising by a neural network",
    };
}

void f0r_get_param_info(f0r_param_info_t *info, int index) {
    if (0 <= index && index < PARAMETERS) *info = PARAMETER_INFO[index];
}

void *f0r_construct(unsigned width, unsigned height) {
    Filter *filter = calloc(1, sizeof *filter);
    if (!filter) return NULL;
    os_lock_init(&filter->lock);
    filter->width = width, filter->height = height;
    return filter;
}

void f0r_destruct(void *instance) {
    Filter *filter = instance;
    if (!filter) return;
    if (filter->failures)
        fprintf(stderr, "pnen: error: %zu of %zu frames were not processed, and are striped\n", filter->failures,
                filter->frames);
    forget_model(filter);
    for (int index = 0; index < PARAMETERS; index++) free(filter->values[index]);
    os_lock_destroy(&filter->lock);
    free(filter);
}

void f0r_set_param_value(void *instance, void *value, int index) {
    if (index < 0 || index >= PARAMETERS) return;
    Filter *filter = instance;
    const char *text = *(char **)value;
    if (!text || !*text) text = DEFAULTS[index];
    os_lock(&filter->lock);
    if (strcmp(text, value_of(filter, index))) { /* some hosts set every parameter for every frame */
        char *copy = strdup(text);
        if (!copy)
            fprintf(stderr, "pnen: error: out of memory, so the %s is the default\n", PARAMETER_INFO[index].name);
        free(filter->values[index]);
        filter->values[index] = copy, filter->complained = false;
        if (index == MODEL) forget_model(filter);
    }
    os_unlock(&filter->lock);
}

void f0r_get_param_value(void *instance, void *value, int index) {
    if (0 <= index && index < PARAMETERS) *(const char **)value = value_of(instance, index);
}

/* Hosts differ in their unit of time, so a seek shows as a step back, or as one far longer than the last. */
static void follow_time(Filter *filter, double time) {
    const double interval = time - filter->time;
    const bool seek = interval <= 0 || (filter->interval > 0 && interval > 4 * filter->interval);
    if (seek) pnen_restart_clip(filter->clip);
    filter->time = time, filter->interval = seek ? 0 : interval;
}

void f0r_update(void *instance, double time, const uint32_t *input, uint32_t *output) {
    Filter *filter = instance;
    os_lock(&filter->lock);
    follow_time(filter, time);
    if (!filter->frames++) warn_of_padded_rows(__builtin_return_address(0), filter->width);
    if (!process(filter, input, output)) {
        draw_failure(filter, input, output);
        filter->failures++;
    }
    os_unlock(&filter->lock);
}
