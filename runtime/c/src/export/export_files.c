#include "export_files.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/locations.h"

static bool same_file(const File *a, const File *b) {
    return same(a->name, b->name) && same(a->sha256, b->sha256);
}

static pnen_status from_manifest(const char *path, Export *export) {
    Bytes text;
    free_manifest(&export->manifest);
    TRY(read_file(path, &text));
    pnen_status status = parse_manifest(text, path, &export->manifest);
    free_bytes(text);
    export->name = without_suffix(file_name(path)), export->source = path_of("%s", path);
    return status;
}

/* Narrow the manifest to what naming `file` means. False if the manifest does not vouch for it. */
static bool narrow_to(Manifest *manifest, const File *file) {
    if (same_file(file, &manifest->portable)) return true;
    size_t kept = 0;
    for (size_t i = 0; i < manifest->variant_count; i++) {
        if (!same_file(file, &manifest->variants[i].graph)) continue;
        manifest->variants[kept] = manifest->variants[i];
        manifest->variants[kept++].automatic = true;
    }
    if (kept) manifest->variant_count = kept;
    return kept > 0;
}

/* If `file` is the graph for frames, keep the variants on whose back ends it runs. */
static bool narrow_to_frames(Manifest *manifest, const File *file) {
    const Frames *frames = &manifest->frames;
    if (!frames->variant_count || !same_file(file, &frames->variants[0].graph)) return false;
    size_t kept = 0;
    for (size_t i = 0; i < manifest->variant_count; i++) {
        bool shared = false;
        for (size_t j = 0; j < frames->variant_count; j++)
            shared |= same(manifest->variants[i].backend, frames->variants[j].backend);
        if (shared) manifest->variants[kept++] = manifest->variants[i];
    }
    manifest->variant_count = kept;
    return true;
}

static bool lists(const Manifest *manifest, const char *name) {
    bool found = same(name, manifest->portable.name) || same(name, manifest->plan.file.name);
    for (size_t i = 0; i < manifest->variant_count; i++) found |= same(name, manifest->variants[i].graph.name);
    return found;
}

static pnen_status stand_alone(const GraphHeader *header, Manifest *manifest) {
    static const char *const backends[] = {"cuda", "webgpu", "openvino", "cpu"};
    const Variant *alone = &header->variant;
    Variant *next = calloc(COUNT(backends) + 1, sizeof *next);
    if (!next) return out_of_memory();
    *manifest =
        (Manifest){.model = header->model, .portable = alone->graph, .weights = header->weights, .variants = next};
    for (size_t i = 0; i < COUNT(backends); i++) {
        if (alone->kernels && !same(backends[i], "cpu")) continue;
        *next = *alone;
        strcpy(next++->backend, backends[i]);
    }
    if (same(alone->precision, "fp32") && !alone->kernels) {
        *next = *alone;
        strcpy(next->backend, "openvino");
        strcpy(next->precision, "bf16");
        next++->automatic = false; /* no gate result to go by */
    }
    manifest->variant_count = (size_t)(next - manifest->variants);
    return PNEN_OK;
}

static pnen_status describe_graph(const char *path, GraphHeader *header) {
    Bytes graph;
    TRY(read_file(path, &graph));
    pnen_status status = parse_graph_header(graph, path, header);
    File *file = &header->variant.graph;
    snprintf(file->name, sizeof file->name, "%.*s", NAME_MAX, file_name(path));
    if (status == PNEN_OK) sha256_hex(graph, file->sha256);
    free_bytes(graph);
    return status;
}

static pnen_status from_graph(const char *path, Export *export) {
    GraphHeader header;
    TRY(describe_graph(path, &header));
    const File *file = &header.variant.graph;
    if (!is_plain_name(file->name))
        return fail(PNEN_ERROR_MODEL, "rename %s: an export's name may not hold a colon or a backslash", path);
    Path stem = without_suffix(path);
    for (int suffixes = 0; suffixes < 2; suffixes++, stem = without_suffix(stem.text)) { /* NAME.VARIANT.onnx has two */
        Path manifest = path_of("%s.json", stem.text);
        if (!exists(manifest.text)) continue;
        pnen_status status = from_manifest(manifest.text, export);
        if (export->manifest.not_ours) {
            snprintf(export->problem, sizeof export->problem,
                     "%.255s is truncated or is not a pnen manifest, so %s runs alone", file_name(manifest.text),
                     file->name);
            continue;
        }
        TRY(status);
        /* NAME.frames.plan stands for its whole export, as NAME.plan does. */
        const Frames *frames = &export->manifest.frames;
        if (export->wants_plan && frames->variant_count && same_file(file, &frames->variants[0].graph)) return PNEN_OK;
        export->wants_frames = narrow_to_frames(&export->manifest, file);
        if (export->wants_frames || narrow_to(&export->manifest, file)) {
            export->problem[0] = '\0';
            return PNEN_OK;
        }
        if (lists(&export->manifest, file->name))
            snprintf(export->problem, sizeof export->problem,
                     "%s has changed since %.255s was written, so it runs alone and unchecked", file->name,
                     file_name(manifest.text));
    }
    free_manifest(&export->manifest);
    if (header.variant.frames)
        return fail(PNEN_ERROR_MODEL,
                    "%s takes only 8-bit frames, and needs the export that lists it: copy all of that", path);
    export->alone = true, export->name = without_suffix(file->name), export->source = path_of("%s", path);
    return stand_alone(&header, &export->manifest);
}

/* If the portable graph was replaced, the plan and the other variants are stale, and it runs alone. If it is absent or
 * damaged, they may still serve. */
static void follow_replaced_graph(const char *path, Export *export) {
    const File *portable = &export->manifest.portable;
    GraphHeader header;
    if (!same(file_name(path), portable->name) || describe_graph(path, &header)) return;
    if (same_file(&header.variant.graph, portable)) return;
    Export replaced = {.folder = export->folder, .wants_plan = true};
    bool usable = from_graph(path, &replaced) == PNEN_OK;
    free_manifest(usable ? &export->manifest : &replaced.manifest);
    if (usable) *export = replaced;
}

static pnen_status from_plan(const char *path, Export *export) {
    Path stem = without_suffix(path), manifest = path_of("%s.json", stem.text), graph = path_of("%s.onnx", stem.text);
    export->wants_plan = true;
    if (exists(manifest.text)) {
        pnen_status status = from_manifest(manifest.text, export);
        if (status == PNEN_OK) follow_replaced_graph(graph.text, export);
        if (!export->manifest.not_ours) return status;
        return exists(graph.text) ? from_graph(graph.text, export) : status;
    }
    if (exists(graph.text)) return from_graph(graph.text, export);
    if (exists(path))
        return fail(PNEN_ERROR_MODEL, "%s cannot be checked or run without %s or %s beside it", path,
                    file_name(manifest.text), file_name(graph.text));
    return fail(PNEN_ERROR_MODEL, "%s does not exist, and there is no %s beside it", path, file_name(graph.text));
}

static bool ends_in(const char *path, const char *suffix) {
    const char *own = file_suffix(path);
    while (*own && tolower((unsigned char)*own) == *suffix) own++, suffix++;
    return !*own && !*suffix;
}

bool is_chain(const char *model) {
    if (!strchr(model, ',') || is_file(model)) return false;
    const Path stem = without_suffix(model); /* a plan need not exist, if its export does */
    return strchr(file_suffix(model), ',') ||
           !(is_file(path_of("%s.json", stem.text).text) || is_file(path_of("%s.onnx", stem.text).text));
}

pnen_status open_export(const char *model, Export *export) {
    Path resolved;
    TRY(resolve_model(model, &resolved));
    const char *path = resolved.text;
    /* Absolute, since a fallback reads from it later, when the working directory may be another. */
    export->folder = os_real_path(folder_of(path).text);
    if (!*export->folder.text) export->folder = folder_of(path);

    if (ends_in(path, ".json")) return from_manifest(path, export);
    if (ends_in(path, ".onnx")) return from_graph(path, export);
    if (ends_in(path, ".plan") || ends_in(path, ".engine") || ends_in(path, ".trt")) return from_plan(path, export);
    if (!exists(path)) return fail(PNEN_ERROR_MODEL, "%s does not exist", path);
    if (ends_in(path, ".pt") || ends_in(path, ".pth") || ends_in(path, ".ckpt") || ends_in(path, ".safetensors"))
        return blame(NO_EXPORT, fail(PNEN_ERROR_MODEL,
                                     "%s holds PyTorch weights; export it first: pnen-export --ckpt %s", path, path));
    return fail(PNEN_ERROR_MODEL, "%s is not an export: expected a .plan, .onnx or .json file", path);
}
