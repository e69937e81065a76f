/* A plan of TensorRT or TensorRT-RTX: run by the host if there is one, and else through onnxruntime's providers.
 * Written from their documentation; it has not run on a GPU. */
#include "base/locations.h"
#include "device_frames.h"
#include "host.h"
#include "plan.h"
#include "providers.h"
#include "rtx.h"

enum { OLDEST = 100800, OLDEST_MAJOR = 10, NEWEST_MAJOR = 11 };
enum { CALLS_TO_CAPTURE = 5 }; /* opening, its buffers, and the runs until the provider has captured its graph */

static const char REBUILT[] = "onnxruntime cannot load a version-compatible plan, so TensorRT built its own engine "
                              "from the graph, which the accuracy gate has not seen";

/* From its wheel, or else from the system, where the provider links to the oldest. */
static void *load_part(const char *stem) {
    void *library = preload(path_of("tensorrt_libs/%s1*", stem).text);
    for (int major = OLDEST_MAJOR; !library && major <= NEWEST_MAJOR; major++)
        library = os_load_library(path_of("%s%d" OS_AFTER_VERSION, stem, major).text, NULL);
    return library;
}

static pnen_status load_tensorrt(int *version) {
    TRY(load_onnxruntime());
    int32_t (*get_version)(void);
    void *library = has_provider("TensorrtExecutionProvider") ? (preload_cuda(), load_part(NVINFER)) : NULL;
    if (!library || !os_find_function(library, "getInferLibVersion", &get_version))
        return fail(PNEN_ERROR_UNAVAILABLE, "TensorRT is not installed: install pnen with the extra [gpu]");
    load_part(OS_TENSORRT_LIBRARY("nvinfer_plugin")), load_part(OS_TENSORRT_LIBRARY("nvonnxparser"));
    if ((*version = get_version()) >= OLDEST) return PNEN_OK;
    return fail(PNEN_ERROR_BACKEND, "TensorRT " VERSION_FORMAT " is too old: 10.8 or later is needed",
                VERSION_PARTS(*version));
}

static pnen_status visible_gpu(Gpu *gpu) {
    return has_host() ? ask_host(&(Request){ASK_GPU, .output = gpu}) : find_gpu(gpu);
}

static pnen_status find_library(const char *builder, Path *version) {
    int number = 0;
    Gpu gpu;
    if (has_host()) return ask_host(&(Request){ASK_TENSORRT, .text = builder, .output = version});
    if (same(builder, "rtx")) return find_rtx(version);
    if (!same(builder, "tensorrt"))
        return fail(PNEN_ERROR_BACKEND, "this pnen knows no builder '%s': upgrade pnen", builder);
    TRY(load_tensorrt(&number));
    TRY(find_gpu(&gpu));
    TRY(check_provider(linked_major(ort.folder.text, NVINFER), number));
    *version = path_of(VERSION_FORMAT, VERSION_PARTS(number));
    return check_cuda("onnxruntime-gpu", linked_major(ort.folder.text, CUDART), &gpu);
}

/* For TensorRT-RTX the GPU comes first, which spares most machines its library. */
static pnen_status find_builder(const char *builder, Path *version, Gpu *gpu) {
    const bool rtx = same(builder, "rtx");
    if (!rtx) TRY(find_library(builder, version));
    TRY(visible_gpu(gpu));
    TRY(check_builder(builder, gpu));
    return rtx ? find_library(builder, version) : PNEN_OK;
}

pnen_status probe_builder(const char *builder, Path *description) {
    Path version;
    Gpu gpu;
    TRY(find_builder(builder, &version, &gpu));
    *description = path_of("%s %s on %s", product_of(builder), version.text, gpu.name);
    return PNEN_OK;
}

pnen_status probe_tensorrt(Path *description) {
    const pnen_status status = probe_builder("tensorrt", description);
    if (status != PNEN_ERROR_UNAVAILABLE) return status;
    const Path absent = path_of("%s", pnen_last_error());
    const pnen_status other = has_host() ? probe_builder("rtx", description) : status;
    return other == status ? fail(status, "%s", absent.text) : other;
}

static pnen_status add_provider(OrtOptions *options, OrtStrings keys, OrtStrings values, size_t count) {
    OrtGpuOptions *tensorrt;
    TRY(checked(ort.CreateTensorRTProviderOptions(&tensorrt)));
    pnen_status status = checked(ort.UpdateTensorRTProviderOptions(tensorrt, keys, values, count));
    if (!status) status = checked(ort.SessionOptionsAppendExecutionProvider_TensorRT_V2(options, tensorrt));
    ort.ReleaseTensorRTProviderOptions(tensorrt);
    return status;
}

static pnen_status configure_for_plan(OrtOptions *options, const Job *job) {
    static const char *const keys[] = {"device_id", "trt_cuda_graph_enable"};
    const char *const values[] = {"0", is_replayed(job) ? "1" : "0"};
    return add_provider(options, keys, values, COUNT(keys));
}

static Path shape(const Job *job, size_t side) {
    return path_of(INPUT_NAME ":1x%zux%zux%zu", input_channels(&job->manifest->model), side, side);
}

/* The same range of shapes as the plan's. There are no precision flags: the types are in the graph. */
static pnen_status configure_for_cache(OrtOptions *options, const Job *job) {
    int version = 0;
    TRY(load_tensorrt(&version));
    Path root = cache_folder();
    if (!*root.text) return fail(PNEN_ERROR_BACKEND, "set PNEN_CACHE to a folder for TensorRT's engines");
    /* The provider notices neither new weights nor a new TensorRT, so both are in the folder's name. */
    size_t side = job->manifest->plan.max_side;
    Path cache = path_of("%s/tensorrt/%s-%d-%zu", root.text, job->variant->graph.sha256, version, side);
    if (!*cache.text) return fail(PNEN_ERROR_BACKEND, "the path of the cache is too long");
    os_make_folders(cache.text);
    Path least = shape(job, 1), tuned = shape(job, divide_up(3 * side, 4)), most = shape(job, side);
    const char *const keys[] = {"trt_engine_cache_enable", "trt_engine_cache_path", "trt_profile_min_shapes",
                                "trt_profile_opt_shapes", "trt_profile_max_shapes"};
    const char *const values[] = {"1", cache.text, least.text, tuned.text, most.text};
    /* What TensorRT cannot take would otherwise run on the CPU, without a word. */
    TRY(checked(ort.AddSessionConfigEntry(options, "session.disable_cpu_ep_fallback", "1")));
    return add_provider(options, keys, values, COUNT(keys));
}

/* Whoever built a plan expects it to run. But TensorRT-RTX builds without a GPU, so its plan shows no such hope. */
static pnen_status check_machine(const Plan *plan) {
    const bool rtx = same(plan->builder, "rtx");
    Path version = {""};
    Gpu gpu = {.major = 0};
    const pnen_status status = find_builder(plan->builder, &version, &gpu);
    const char *bringer = rtx && !has_host() ? RTX_PACKAGE : NULL;
    if (status == PNEN_OK || (rtx && *version.text))
        TRY(blame(WRONG_MACHINE, check_plan(plan, version.text, bringer, &gpu)));
    if (status == PNEN_OK || status == PNEN_CANCELLED) return status;
    const bool hopeless = rtx && status == PNEN_ERROR_UNAVAILABLE && !gpu.major;
    return blame(WRONG_MACHINE, fail(hopeless ? status : PNEN_ERROR_BACKEND, "%s%s cannot run: %s", plan->file.name,
                                     rtx ? ", a TensorRT-RTX plan," : "", pnen_last_error()));
}

static pnen_status open_plan(const Job *job, const Plan *plan, Bytes content, Backend *backend) {
    const Frames *frames = job->variant->frames ? &job->manifest->frames : NULL;
    TRY(check_machine(plan));
    if (has_host()) return open_hosted(job, plan, content, backend);
    backend->max_side = plan->max_side, backend->device = &nvidia_device;
    backend->lone_calls = is_replayed(job) ? CALLS_TO_CAPTURE : 0;

    if (plan->version_compatible) { /* such a plan carries host code, and the provider has no option to allow that */
        if (job->strict || frames)
            return fail(PNEN_ERROR_BACKEND, "onnxruntime cannot load %s, a version-compatible plan", plan->file.name);
        backend->caveat = REBUILT;
        const pnen_status status = open_graph(job, configure_for_cache, backend);
        backend->batches = false; /* whatever its graph says */
        return status;
    }
    Bytes model;
    TRY(wrap_plan(content, &job->manifest->model, frames, &model));
    const Configure configure = same(plan->builder, "rtx") ? configure_rtx : configure_for_plan;
    const pnen_status status = open_session(job, model, &plan->file, configure, backend);
    free_bytes(model);
    return status || !frames ? status : add_device_frames(backend, frames);
}

pnen_status open_tensorrt(const Job *job, Backend *backend) {
    const Plan *plan = plan_of(job->manifest, job->variant);
    if (!plan) return fail(PNEN_ERROR_UNAVAILABLE, "the export has no %s plan", job->variant->precision);
    Bytes content;
    TRY(read_verified(&plan->file, job->folder, &content));
    pnen_status status = open_plan(job, plan, content, backend);
    free_bytes(content);
    return status;
}
