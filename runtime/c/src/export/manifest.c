#include "manifest.h"

#include <math.h>
#include <stdlib.h>

#include "base/error.h"
#include "base/files.h"
#include "fields.h"
#include "protobuf.h"

#define FORMAT "pnen-export"
#define METADATA_KEY "pnen"
enum { FORMAT_VERSION = 4, MOST_VARIANTS = 1024 };
enum { METADATA_PROPS = 14 }; /* a field of ONNX's ModelProto */

#define TEXT(array) (array), sizeof(array)

static void read_strength(const Fields *parent, Strength *s) {
    Fields r = field_child(parent, "strength", NULLABLE);
    *s = (Strength){0};
    field_float(&r, "low", REQUIRED, &s->low);
    field_float(&r, "high", REQUIRED, &s->high);
    field_float(&r, "exponent", REQUIRED, &s->exponent);
    field_bool(&r, "mixes", OPTIONAL, &s->mixes);
    const bool around_one = 1.0 / 64 <= s->low && s->low <= 1 && 1 <= s->high && s->high <= 64;
    fields_require(&r, around_one && 0 < s->exponent && s->exponent <= 2,
                   "strengths from %g to %g at exponent %g are not sane", s->low, s->high, s->exponent);
}

static void read_settings(const Fields *parent, ModelSpec *spec) {
    Json list = field_value(parent, "settings", JSON_ARRAY, OPTIONAL), item = {JSON_ABSENT, NULL, NULL};
    for (size_t i = 0; list.type && !*parent->status && (item = json_next(list, item)).type;
         spec->setting_count = ++i) {
        fields_require(parent, i < MOST_SETTINGS, "it has more than %d settings", MOST_SETTINGS);
        if (*parent->status) return;
        Fields r = field_element(parent, "settings", i, item);
        field_string(&r, "name", REQUIRED, TEXT(spec->settings[i].name));
        field_float(&r, "value", REQUIRED, &spec->settings[i].value);
    }
}

static void read_max_size(const Fields *parent, ModelSpec *spec) {
    Json list = field_value(parent, "max_size", JSON_ARRAY, NULLABLE), item = {JSON_ABSENT, NULL, NULL};
    size_t *const sides[] = {&spec->max_height, &spec->max_width};
    for (size_t i = 0; list.type && i < COUNT(sides) && !*parent->status; i++) {
        const int64_t side = (item = json_next(list, item)).type == JSON_INT ? json_int(item) : 0;
        fields_require(parent, 1 <= side && side <= INT32_MAX, "max_size is not a height and a width");
        *sides[i] = (size_t)side;
    }
}

static void read_spec(const Fields *parent, ModelSpec *spec) {
    Fields r = field_child(parent, "model", REQUIRED);
    int64_t channels = 0, scale = 0, align = 0, context = 0;
    field_string(&r, "task", REQUIRED, TEXT(spec->task));
    field_int(&r, "channels", &channels);
    field_int(&r, "scale", &scale);
    field_string(&r, "attention", REQUIRED, TEXT(spec->attention));
    field_int(&r, "align", &align);
    field_int(&r, "context", &context);
    field_float(&r, "global_scores", OPTIONAL, &spec->global_scores);
    read_settings(&r, spec);
    read_max_size(&r, spec);
    read_strength(&r, &spec->strength);
    strcpy(spec->tiling, "seamless");
    field_string(&r, "tiling", OPTIONAL, TEXT(spec->tiling));
    Json limit = field_value(&r, "max_side", JSON_INT, NULLABLE);
    int64_t max_side = limit.type ? json_int(limit) : 0;
    Json memory = field_value(&r, "memory_frames", JSON_INT, OPTIONAL);
    const int64_t frames = memory.type ? json_int(memory) : 0;
    fields_require(&r, !frames || (0 < frames && frames <= 1000 && scale == 1),
                   "a memory of %lld frames at scale %lld is not sane", (long long)frames, (long long)scale);
    spec->memory_frames = (size_t)frames;

    const char *attention = spec->attention, *tiling = spec->tiling;
    fields_require(&r, (channels == 1 || channels == 3) && 1 <= scale && scale <= LARGEST_SCALE,
                   "a model cannot have %lld channels and scale %lld", (long long)channels, (long long)scale);
    fields_require(&r, same(attention, "window") || same(attention, "global") || same(attention, "none"),
                   "unknown attention '%s'", attention);
    fields_require(&r, 1 <= align && 1 <= context && context <= 65536 && 2 * context % align == 0,
                   "context %lld is not a sane multiple of half of align %lld", (long long)context, (long long)align);
    fields_require(&r, same(tiling, "seamless") || same(tiling, "faded") || same(tiling, "never"),
                   "unknown tiling '%s'", tiling);
    if (same(attention, "global") && same(tiling, "seamless")) strcpy(spec->tiling, "never");
    spec->channels = (size_t)channels, spec->scale = (size_t)scale;
    spec->align = (size_t)align, spec->context = (size_t)context, spec->max_side = (size_t)max_side;
    fields_require(&r,
                   !limit.type || (align > 0 && smallest_side(spec) <= spec->max_side && spec->max_side <= INT32_MAX),
                   "max_side %lld is not sane with a context of %lld", (long long)max_side, (long long)context);
}

bool is_plain_name(const char *name) {
    for (const char *c = name; *c; c++)
        if ((unsigned char)*c < ' ' || strchr("/\\:", *c)) return false;
    return *name && !same(name, ".") && !same(name, "..");
}

static void read_file_entry(const Fields *parent, const char *name, Presence presence, File *file) {
    Fields r = field_child(parent, name, presence);
    field_string(&r, "name", REQUIRED, TEXT(file->name));
    field_string(&r, "sha256", REQUIRED, TEXT(file->sha256));
    fields_require(&r, is_plain_name(file->name), "'%s' is not a file in the manifest's own folder", file->name);
}

static void read_check(const Fields *parent, Variant *variant) {
    static const char *const reported[] = {"worst_psnr", "mean_psnr", "max_error"};
    Fields r = field_child(parent, "check", OPTIONAL);
    char status[WORD_SIZE] = "not validated";
    double least = 0, simulated = (double)INFINITY;
    field_string(&r, "status", OPTIONAL, TEXT(status));
    field_float(&r, "min_psnr", NULLABLE, &least);
    for (size_t i = 0; i < COUNT(reported); i++) field_value(&r, reported[i], JSON_FLOAT, NULLABLE);
    field_float(&r, "simulated_psnr", NULLABLE, &simulated);
    field_value(&r, "note", JSON_STRING, OPTIONAL);
    variant->trusted = same(status, "not validated") ? simulated >= least : same(status, "passed");
    variant->margin = simulated - least;
    variant->passed = same(status, "passed"), variant->failed = same(status, "failed");
}

/* The fields that a variant shares with a graph's header. */
static void read_needs(const Fields *r, Variant *variant) {
    int64_t bytes_per_pixel = 0;
    field_string(r, "precision", REQUIRED, TEXT(variant->precision));
    field_int(r, "bytes_per_pixel", &bytes_per_pixel);
    field_bool(r, "kernels", OPTIONAL, &variant->kernels);
    fields_require(r, bytes_per_pixel >= 1, "bytes_per_pixel must be positive");
    variant->bytes_per_pixel = (uint64_t)bytes_per_pixel;
    variant->automatic = variant->trusted = true;
    variant->margin = (double)INFINITY;
}

static void read_variants(const Fields *parent, Variant **variants, size_t *read) {
    Json list = field_value(parent, "variants", JSON_ARRAY, REQUIRED), item = {JSON_ABSENT, NULL, NULL};
    size_t count = 0;
    while (list.type && (item = json_next(list, item)).type) count++;
    fields_require(parent, count <= MOST_VARIANTS, "it has more than %d variants", MOST_VARIANTS);
    if (*parent->status) return;
    if (!(*variants = calloc(larger(count, 1), sizeof(Variant)))) *parent->status = out_of_memory();
    for (size_t i = 0; i < count && !*parent->status; i++) {
        Fields r = field_element(parent, "variants", i, item = json_next(list, item));
        Variant *variant = &(*variants)[(*read)++];
        field_string(&r, "backend", REQUIRED, TEXT(variant->backend));
        read_needs(&r, variant);
        read_file_entry(&r, "graph", REQUIRED, &variant->graph);
        field_bool(&r, "auto", OPTIONAL, &variant->automatic);
        read_check(&r, variant);
    }
}

static bool read_plan(const Fields *parent, Plan *plan) {
    Fields r = field_child(parent, "plan", NULLABLE);
    int64_t max_side = 0;
    read_file_entry(&r, "file", REQUIRED, &plan->file);
    field_string(&r, "precision", REQUIRED, TEXT(plan->precision));
    field_int(&r, "max_side", &max_side);
    field_string(&r, "tensorrt", REQUIRED, TEXT(plan->tensorrt));
    field_string(&r, "gpu", REQUIRED, TEXT(plan->gpu));
    field_string(&r, "compute_capability", REQUIRED, TEXT(plan->compute_capability));
    field_bool(&r, "hardware_compatible", OPTIONAL, &plan->hardware_compatible);
    field_bool(&r, "version_compatible", OPTIONAL, &plan->version_compatible);
    strcpy(plan->builder, "tensorrt");
    field_string(&r, "builder", OPTIONAL, TEXT(plan->builder));
    plan->max_side = max_side < 0 ? 0 : max_side > INT32_MAX ? INT32_MAX : (size_t)max_side;
    return r.object.type != JSON_ABSENT;
}

static void read_frames(const Fields *parent, Frames *frames) {
    Fields r = field_child(parent, "frames", NULLABLE);
    int64_t width = 0, height = 0;
    if (!r.object.type) return;
    field_int(&r, "width", &width);
    field_int(&r, "height", &height);
    read_variants(&r, &frames->variants, &frames->variant_count);
    frames->has_plan = read_plan(&r, &frames->plan);
    fields_require(&r, 1 <= width && width <= INT32_MAX && 1 <= height && height <= INT32_MAX && frames->variant_count,
                   "frames of %lldx%lld with %zu variants are not sane", (long long)width, (long long)height,
                   frames->variant_count);
    frames->width = (size_t)width, frames->height = (size_t)height;
    for (size_t i = 0; i < frames->variant_count; i++) frames->variants[i].frames = true;
}

/* A JSON object that claims to be of our format. */
static pnen_status parse_ours(Bytes text, const char *path, const char *what, Json *root) {
    if (!(*root = json_parse(text)).type)
        return fail(PNEN_ERROR_MODEL, "%s is truncated, or is not a pnen %s: bad JSON at byte %td", path, what,
                    root->start - text.data);
    Json format = json_member(*root, "format"), version = json_member(*root, "format_version");
    char name[sizeof FORMAT];
    bool named = format.type == JSON_STRING && json_string(format, TEXT(name)) && same(name, FORMAT);
    return named && version.type == JSON_INT ? PNEN_OK : fail(PNEN_ERROR_MODEL, "%s is not a pnen %s", path, what);
}

static pnen_status check_version(Json root, const char *path) {
    long long version = json_int(json_member(root, "format_version"));
    if (version <= FORMAT_VERSION) return PNEN_OK;
    return fail(PNEN_ERROR_MODEL, "%s has export format %lld, and this pnen reads up to %d: upgrade pnen", path,
                version, FORMAT_VERSION);
}

static pnen_status verdict(pnen_status status, const char *path) {
    return status == PNEN_ERROR_MODEL ? fail(status, "%s is refused: %s", path, pnen_last_error()) : status;
}

pnen_status parse_manifest(Bytes text, const char *path, Manifest *manifest) {
    memset(manifest, 0, sizeof *manifest);
    if (text.size > 4 && memchr(text.data, 0, 4) && memchr(text.data, '{', 8)) /* as in UTF-16 and UTF-32 */
        return fail(PNEN_ERROR_MODEL, "%s is not in UTF-8: save it as that", path);
    pnen_status status = PNEN_OK;
    Fields r = {.where = "manifest", .status = &status};
    if ((manifest->not_ours = parse_ours(text, path, "manifest", &r.object) != PNEN_OK)) return PNEN_ERROR_MODEL;
    TRY(check_version(r.object, path));
    read_spec(&r, &manifest->model);
    read_file_entry(&r, "portable", REQUIRED, &manifest->portable);
    read_variants(&r, &manifest->variants, &manifest->variant_count);
    manifest->has_plan = read_plan(&r, &manifest->plan);
    field_value(&r, "about", JSON_OBJECT, OPTIONAL);
    read_file_entry(&r, "weights", NULLABLE, &manifest->weights);
    read_frames(&r, &manifest->frames);
    if (status) free_manifest(manifest);
    return verdict(status, path);
}

pnen_status parse_spec(Bytes text, ModelSpec *spec) {
    pnen_status status = PNEN_OK;
    memset(spec, 0, sizeof *spec);
    read_spec(&(Fields){json_parse(text), "description", &status}, spec);
    return status;
}

const Plan *plan_of(const Manifest *manifest, const Variant *variant) {
    const Plan *plan = variant->frames ? &manifest->frames.plan : &manifest->plan;
    const bool listed = variant->frames ? manifest->frames.has_plan : manifest->has_plan;
    return listed && same(variant->backend, "tensorrt") && same(plan->precision, variant->precision) ? plan : NULL;
}

void free_manifest(Manifest *manifest) {
    free(manifest->variants);
    free(manifest->frames.variants);
    memset(manifest, 0, sizeof *manifest);
}

bool find_metadata(Bytes model, Bytes *found) {
    for (Field entry; model.size;) {
        if (!take_field(&model, &entry)) return false;
        if (entry.number != METADATA_PROPS || !entry.content.data) continue;
        Bytes key, value;
        if (!read_entry(entry.content, &key, &value)) return false;
        if (!found->data && spells(key, METADATA_KEY)) *found = value;
    }
    return true;
}

pnen_status parse_graph_header(Bytes graph, const char *path, GraphHeader *header) {
    Bytes text = {NULL, 0};
    if (!graph.size) return fail(PNEN_ERROR_MODEL, "%s is empty", path);
    if (!find_metadata(graph, &text)) return fail(PNEN_ERROR_MODEL, "%s is truncated, or is not an ONNX file", path);
    if (!text.data)
        return blame(NO_EXPORT,
                     fail(PNEN_ERROR_MODEL, "%s was not written by pnen-export; export it first: pnen-export --ckpt %s",
                          path, path));

    pnen_status status = PNEN_OK;
    Fields r = {.where = "header", .status = &status};
    TRY(parse_ours(text, path, "export", &r.object));
    TRY(check_version(r.object, path));
    memset(header, 0, sizeof *header);
    read_spec(&r, &header->model);
    read_needs(&r, &header->variant);
    read_file_entry(&r, "weights", NULLABLE, &header->weights);
    field_bool(&r, "frames", OPTIONAL, &header->variant.frames);
    return verdict(status, path);
}

pnen_status read_verified(const File *file, const char *folder, Bytes *content) {
    Path path = path_of("%s/%s", folder, file->name);
    if (!exists(path.text)) return fail(PNEN_ERROR_MODEL, "%s does not exist", file->name);
    TRY(read_file(path.text, content));
    char found[SHA256_HEX_SIZE];
    sha256_hex(*content, found);
    if (same(found, file->sha256)) return PNEN_OK;
    free_bytes(*content);
    return fail(PNEN_ERROR_MODEL, "%s is stale or damaged: its hash is not the manifest's", file->name);
}
