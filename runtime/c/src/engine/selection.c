#include "selection.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "backends/host.h"
#include "backends/opening.h"
#include "export/implied.h"
#include "race.h"

#define NAME(backend) #backend,
static const char *const BACKENDS[] = {EACH_BACKEND(NAME) NULL};
static const char *const PRECISIONS[] = {"fp32", "fp16", "bf16", "int8", NULL};

static pnen_status add_reason(Reasons **reasons, const char *reason, const char *separator) {
    for (const Reasons *known = *reasons; known; known = known->earlier)
        if (same(known->text + known->latest, reason)) return PNEN_OK;
    const char *before = *reasons ? (*reasons)->text : "";
    size_t latest = *reasons ? strlen(before) + strlen(separator) : 0, size = latest + strlen(reason) + 1;
    Reasons *longer = malloc(sizeof *longer + size);
    if (!longer) return out_of_memory();
    longer->earlier = *reasons, longer->latest = latest;
    snprintf(longer->text, size, "%s%s%s", before, *reasons ? separator : "", reason);
    *reasons = longer;
    return PNEN_OK;
}

static void free_reasons(Reasons *reasons) {
    for (Reasons *earlier; reasons; reasons = earlier) {
        earlier = reasons->earlier;
        free(reasons);
    }
}

void say(const Selection *selection, pnen_level level, const char *format, ...) {
    char message[2 * MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    if (selection->log) selection->log(selection->log_user, level, message);
}

pnen_status report(Selection *selection, pnen_status failure) {
    if (selection->strict) return fail(failure, "%s (strict mode allows no fallback)", pnen_last_error());
    selection->last_problem = failure;
    return add_reason(&selection->problems, pnen_last_error(), "; ");
}

/* The entry of `known` that `value` names, or null for auto. */
static pnen_status choose(const char *option, const char *value, const char *const *known, const char **choice) {
    if (!value || same(value, "auto")) return PNEN_OK;
    Path names = {""};
    for (; *known; known++) {
        if (same(value, *choice = *known)) return PNEN_OK;
        names = path_of("%s%s%s", names.text, *names.text ? ", " : "", *known);
    }
    return fail(PNEN_ERROR_ARGUMENT, "%s must be auto or one of %s, got '%s'", option, names.text, value);
}

static bool allows(const char *choice, const char *value) {
    return !choice || same(choice, value);
}

static bool is_allowed(const Selection *selection, const Variant *variant) {
    return allows(selection->backend, variant->backend) && allows(selection->precision, variant->precision);
}

static bool is_candidate(const Selection *selection, const Variant *variant) {
    return is_allowed(selection, variant) && (selection->precision || variant->automatic);
}

static pnen_status require_plan(const Selection *selection) {
    const Export *export = &selection->export;
    const Plan *plan = &export->manifest.plan;
    const char *name = export->name.text;
    if (export->manifest.has_plan && allows(selection->precision, plan->precision)) return PNEN_OK;
    if (export->manifest.has_plan) return fail(PNEN_ERROR_MODEL, "%s is %s", plan->file.name, plan->precision);
    if (exists(path_of("%s/%s.plan", export->folder.text, name).text))
        return fail(PNEN_ERROR_MODEL, "%s.plan is stale or foreign: %s.json does not list it", name, name);
    Path unused;
    if (probe_tensorrt(&unused))
        return fail(PNEN_ERROR_MODEL, "%s.plan does not exist, and %s", name, pnen_last_error());
    return fail(PNEN_ERROR_MODEL, "%s.plan does not exist; build it with pnen-export --from %s.json", name, name);
}

static pnen_status require_allowed_variant(const Selection *selection) {
    const Manifest *manifest = &selection->export.manifest;
    for (size_t i = 0; i < manifest->variant_count; i++)
        if (is_allowed(selection, &manifest->variants[i])) return PNEN_OK;

    Reasons *offered = NULL;
    pnen_status status = PNEN_OK;
    for (const Variant *v = manifest->variants; v < manifest->variants + manifest->variant_count && !status; v++)
        status = add_reason(&offered, path_of("%s %s", v->backend, v->precision).text, ", ");
    const char *backend = selection->backend, *precision = selection->precision;
    if (!status)
        status =
            fail(PNEN_ERROR_MODEL, "%s was not exported for %s%s%s; it has %s", selection->export.name.text,
                 backend     ? backend
                 : precision ? ""
                             : "anything",
                 backend && precision ? " " : "", precision ? precision : "", offered ? offered->text : "no variants");
    free_reasons(offered);
    return status;
}

pnen_status start_selection(Selection *selection, const char *model, const pnen_options *options) {
    const Export *export = &selection->export;
    selection->threads = options->threads, selection->strict = options->strict;
    selection->log = options->log, selection->log_user = options->log_user;
    TRY(choose("backend", options->backend, BACKENDS, &selection->backend));
    TRY(choose("precision", options->precision, PRECISIONS, &selection->precision));
    TRY(open_export(model, &selection->export));
    TRY(add_webgpu(&selection->export.manifest));
    if (*export->problem) TRY(report(selection, fail(PNEN_ERROR_MODEL, "%s", export->problem)));
    if (selection->backend && same(selection->backend, "tensorrt")) TRY(require_plan(selection));
    pnen_status missing = !selection->backend && export->wants_plan ? require_plan(selection) : PNEN_OK;
    if (missing) TRY(report(selection, missing));
    return require_allowed_variant(selection);
}

void free_selection(Selection *selection) {
    free_reasons(selection->problems);
    free_reasons(selection->passed_over);
    free_manifest(&selection->export.manifest);
}

static pnen_status pass_gate(const Variant *variant) {
    if (variant->trusted && !variant->passed && same(variant->backend, "openvino") && same(variant->precision, "int8"))
        return fail(PNEN_ERROR_UNAVAILABLE,
                    VARIANT_FORMAT " has not been measured, and OpenVINO's INT8 is wrong on some "
                                   "networks: check it here with pnen-export --from",
                    VARIANT_WORDS(variant));
    if (variant->trusted) return PNEN_OK;
    if (variant->failed && !same(variant->precision, "bf16") && !same(variant->backend, "webgpu")) /* unasked for */
        return fail(PNEN_ERROR_MODEL, VARIANT_FORMAT " failed the accuracy gate", VARIANT_WORDS(variant));
    return fail(PNEN_ERROR_UNAVAILABLE, VARIANT_FORMAT " is below the accuracy gate", VARIANT_WORDS(variant));
}

pnen_status open_as_selected(const Selection *selection, const Variant *variant, Backend **backend) {
    const Export *export = &selection->export;
    const Job job = {variant,           &export->manifest, export->folder.text, selection->threads,
                     selection->strict, selection->backend};
    return open_backend(&job, backend);
}

static pnen_status try_variant(Selection *selection, const Variant *variant, Backend **backend) {
    TRY(pass_gate(variant));
    if (!selection->backend && same(variant->backend, "webgpu") && !host_serves("webgpu")) TRY(require_webgpu_gpu());
    TRY(open_as_selected(selection, variant, backend));
    return (*backend)->caveat ? add_reason(&selection->problems, (*backend)->caveat, "; ") : PNEN_OK;
}

static bool is_named_plan(const Export *export, const Variant *variant) {
    const Manifest *manifest = &export->manifest;
    return export->wants_plan && manifest->has_plan && same(variant->backend, "tensorrt") &&
           same(variant->precision, manifest->plan.precision);
}

static void race_candidates(Selection *selection) {
    Manifest *manifest = &selection->export.manifest;
    Variant *candidates[MOST_CONTENDERS];
    size_t count = 0;
    for (Variant *v = manifest->variants + selection->next; v < manifest->variants + manifest->variant_count; v++)
        if (is_candidate(selection, v) && same(v->backend, "cpu") && v->trusted && count < MOST_CONTENDERS)
            candidates[count++] = v;
    const Path record = put_fastest_first(&selection->export, candidates, count);
    if (*record.text) say(selection, PNEN_NOTE, "timed the variants on this CPU; %s has the result", record.text);
}

pnen_status open_next(Selection *selection, const Variant **opened, Backend **backend) {
    const Manifest *manifest = &selection->export.manifest;
    Path skipped = {""};
    while (selection->next < manifest->variant_count) {
        const Variant *variant = &manifest->variants[selection->next];
        const bool candidate = is_candidate(selection, variant);
        if (candidate && variant->kernels && !selection->raced) { /* not sooner: a GPU may serve */
            selection->raced = true;
            race_candidates(selection);
        }
        selection->next++;
        if (!candidate) continue;
        *backend = NULL;
        pnen_status status = try_variant(selection, variant, backend);
        if (status == PNEN_OK) {
            *opened = variant;
            return PNEN_OK;
        }
        release_backend(*backend);
        if (status == PNEN_CANCELLED) return status;
        const bool expected = status == PNEN_ERROR_UNAVAILABLE && !is_named_plan(&selection->export, variant);
        if (expected) skipped = path_of("%s", pnen_last_error());
        TRY(expected ? add_reason(&selection->passed_over, skipped.text, "; ") : report(selection, status));
    }
    const char *name = selection->export.name.text;
    /* Few variants have a named precision, and the reason that helps may be any one's. */
    const char *why = selection->precision && selection->passed_over ? selection->passed_over->text : skipped.text;
    if (selection->problems)
        return fail(selection->last_problem, "cannot run %s: %s%s%s", name, selection->problems->text, *why ? "; " : "",
                    why);
    return fail(PNEN_ERROR_UNAVAILABLE, "cannot run %s: %s", name,
                *why ? why : "its variants run only when their precision is asked for");
}
