#include "race.h"

#include <math.h>
#include <stdlib.h>

#include "backends/onnxruntime.h"
#include "backends/opening.h"
#include "base/locations.h"
#include "operators.h"

enum { FIRST_SIDE = 32, LAST_SIDE = 256, MOST_REPEATS = 3 };
static const double LONG_ROUND = 0.1, LONG_RACE = 0.7; /* seconds */

typedef struct {
    Variant *place; /* in the manifest */
    Backend *backend;
    double seconds;
    long long microseconds;
} Contender;

typedef struct {
    Contender of[MOST_CONTENDERS];
    size_t count;
} Field;

/* The kernels that run here, and the first stock graph on the CPU. */
static Field contenders(Variant *const variants[], size_t count) {
    Field field = {.count = 0};
    for (size_t i = 0; i < count; i++) {
        Path unused;
        if (variants[i]->kernels && probe_kernels(same(variants[i]->precision, "bf16"), &unused)) continue;
        field.of[field.count++].place = variants[i];
        if (!variants[i]->kernels) break;
    }
    return field;
}

static Path times_file_for(const Field *field, const char *cache) {
    Path key = path_of("%s\n%s\n%s", os_cpu_model().text, pnen_version(), ort.version);
    for (const Contender *c = field->of; c < field->of + field->count; c++)
        key = path_of("%s\n%s %s", key.text, c->place->precision, c->place->graph.sha256);
    char digest[SHA256_HEX_SIZE];
    sha256_hex((Bytes){(const uint8_t *)key.text, strlen(key.text)}, digest);
    return path_of("%s/races/%.32s", cache, digest);
}

/* Each line starts with a contender's microseconds. The rest is for people. */
static bool recall(const char *file, Field *field) {
    Bytes content;
    if (read_file(file, &content)) return false;
    const Path text = path_of("%.*s", (int)content.size, (const char *)content.data);
    free_bytes(content);
    const char *line = text.text;
    for (Contender *c = field->of; c < field->of + field->count; c++) {
        char *end;
        c->microseconds = strtoll(line, &end, 10);
        if (end == line || (*end != ' ' && *end != '\n') || !(line = strchr(end, '\n'))) return false;
        line++;
    }
    return !strchr(line, '\n');
}

static bool write_times(const char *file, const char *text) {
    return os_make_folders(folder_of(file).text) && os_replace_file(file, text, strlen(text));
}

/* Runs each contender once, and keeps its best time. */
static pnen_status run_round(Field *field, const ModelSpec *spec, size_t side) {
    const size_t samples = input_channels(spec) * side * side;
    float *image = malloc(samples * (1 + spec->scale * spec->scale) * sizeof *image);
    if (!image) return out_of_memory();
    for (size_t i = 0; i < samples; i++) image[i] = (float)(i * 37 % 256) / 255;
    pnen_status status = PNEN_OK;
    for (Contender *c = field->of; c < field->of + field->count && !status; c++) {
        const double start = os_thread_seconds();
        status = run_batch(c->backend, &(Batch){1, side, side, image, image + samples, .stop = NULL});
        c->seconds = fmin(c->seconds, os_thread_seconds() - start);
    }
    free(image);
    return status;
}

static pnen_status race(Field *field, const ModelSpec *spec) {
    const double start = os_seconds();
    size_t side = FIRST_SIDE;
    for (;; side *= 2) {
        double total = 0;
        for (size_t i = 0; i < field->count; i++) field->of[i].seconds = INFINITY;
        TRY(run_round(field, spec, side));
        for (size_t i = 0; i < field->count; i++) total += field->of[i].seconds;
        if (total >= LONG_ROUND || side >= LAST_SIDE) break;
    }
    for (int i = 0; i < MOST_REPEATS && (!i || os_seconds() - start <= LONG_RACE); i++)
        TRY(run_round(field, spec, side));
    return PNEN_OK;
}

static bool race_and_store(Field *field, const Export *export, const char *file) {
    if (!write_times(file, "")) return false; /* else every load would pay for a race, and might choose anew */
    pnen_status status = PNEN_OK;
    for (Contender *c = field->of; c < field->of + field->count && !status; c++) {
        /* On this thread alone, so that its CPU time counts, which other work on the machine hardly changes. */
        const Job job = {
            .variant = c->place, .manifest = &export->manifest, .folder = export->folder.text, .threads = 1};
        status = open_backend(&job, &c->backend);
    }
    if (!status) status = race(field, &export->manifest.model);
    for (size_t i = 0; i < field->count; i++) release_backend(field->of[i].backend);
    if (status) return false; /* a variant that does not work says so when its turn comes */

    Path text = {""};
    for (Contender *c = field->of; c < field->of + field->count; c++) {
        c->microseconds = (long long)ceil(c->seconds * 1e6);
        text = path_of("%s%lld " VARIANT_FORMAT "\n", text.text, c->microseconds, VARIANT_WORDS(c->place));
    }
    return write_times(file, text.text);
}

/* Of two with the same time, the earlier stays ahead. */
static void sort_by_time(Field *field) {
    for (size_t i = 1; i < field->count; i++)
        for (Contender *c = field->of + i; c > field->of && c->microseconds < c[-1].microseconds; c--) {
            const Variant variant = *c->place;
            const long long microseconds = c->microseconds;
            *c->place = *c[-1].place, c->microseconds = c[-1].microseconds;
            *c[-1].place = variant, c[-1].microseconds = microseconds;
        }
}

Path put_fastest_first(const Export *export, Variant *const variants[], size_t count) {
    const Path none = {""}, cache = cache_folder();
    if (!pnen_kernels_must_race()) return none;
    Field field = contenders(variants, count);
    if (field.count < 2 || !*cache.text || load_onnxruntime()) return none;
    const Path file = times_file_for(&field, cache.text);
    const bool known = recall(file.text, &field), raced = !known && race_and_store(&field, export, file.text);
    if (known || raced) sort_by_time(&field);
    return raced ? file : none;
}
