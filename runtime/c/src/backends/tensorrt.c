/* A TensorRT plan, through onnxruntime's provider. Written from its documentation; it has not run on a GPU. */
#include "locations.h"
#include "plan.h"
#include "providers.h"
#include "rtx.h"

enum { OLDEST = 100800, OLDEST_MAJOR = 10, NEWEST_MAJOR = 11 };

static const char REBUILT[] = "onnxruntime cannot load a version-compatible plan, so TensorRT built its own engine "
                              "from the graph, which the accuracy gate has not seen";

static void *load_nvinfer(void) {
    preload_cuda();
    void *library = preload("tensorrt_libs/" NVINFER "1*");
    preload("tensorrt_libs/" OS_TENSORRT_LIBRARY("nvinfer_plugin") "1*");
    preload("tensorrt_libs/" OS_TENSORRT_LIBRARY("nvonnxparser") "1*");
    for (int major = OLDEST_MAJOR; !library && major <= NEWEST_MAJOR; major++) /* the provider links to the oldest */
        library = os_load_library(path_of(NVINFER "%d" OS_AFTER_VERSION, major).text, NULL);
    return library;
}

static pnen_status find_tensorrt(int *version, Gpu *gpu) {
    TRY(load_onnxruntime());
    void *library = has_provider("TensorrtExecutionProvider") ? load_nvinfer() : NULL;
    int32_t (*get_version)(void);
    if (!library || !os_find_function(library, "getInferLibVersion", &get_version))
        return fail(PNEN_ERROR_UNAVAILABLE, "TensorRT is not installed: install pnen with the extra [gpu]");
    if ((*version = get_version()) < OLDEST)
        return fail(PNEN_ERROR_BACKEND, "TensorRT " VERSION_FORMAT " is too old: 10.8 or later is needed",
                    VERSION_PARTS(*version));
    TRY(find_gpu(gpu));
    TRY(check_provider(linked_major(ort.folder.text, NVINFER), *version));
    if (is_before_turing(gpu))
        return fail(PNEN_ERROR_BACKEND,
                    "TensorRT " VERSION_FORMAT
                    " needs a Turing GPU (compute capability 7.5) or later, and this is %s (%d.%d)",
                    VERSION_PARTS(*version), gpu->name, gpu->major, gpu->minor);
    return check_cuda("onnxruntime-gpu", linked_major(ort.folder.text, CUDART), gpu);
}

pnen_status probe_tensorrt(void) {
    int version;
    Gpu gpu;
    return find_tensorrt(&version, &gpu);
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
    /* A frame's shape and addresses never change. Global attention is a loop, which a CUDA graph cannot hold. */
    const bool replayed = job->variant->frames && !same(job->manifest->model.attention, "global");
    const char *const values[] = {"0", replayed ? "1" : "0"};
    return add_provider(options, keys, values, COUNT(keys));
}

static Path shape(const Job *job, size_t side) {
    return path_of(INPUT_NAME ":1x%zux%zux%zu", job->manifest->model.channels, side, side);
}

/* The same range of shapes as the plan's. There are no precision flags: the types are in the graph. */
static pnen_status configure_for_cache(OrtOptions *options, const Job *job) {
    int version = 0;
    Gpu gpu;
    TRY(find_tensorrt(&version, &gpu));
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

static pnen_status check_tensorrt_plan(const Plan *plan) {
    int version = 0;
    Gpu gpu;
    if (!same(plan->builder, "tensorrt"))
        return fail(PNEN_ERROR_BACKEND, "this pnen knows no builder '%s': upgrade pnen", plan->builder);
    if (find_tensorrt(&version, &gpu)) /* whoever built a plan expects it to run */
        return fail(PNEN_ERROR_BACKEND, "%s cannot run: %s", plan->file.name, pnen_last_error());
    return check_plan(plan, version, &gpu);
}

static pnen_status open_plan(const Job *job, const Plan *plan, Bytes content, Backend *backend) {
    const Frames *frames = job->variant->frames ? &job->manifest->frames : NULL;
    const bool rtx = same(plan->builder, "rtx");
    TRY(rtx ? check_rtx_plan(plan) : check_tensorrt_plan(plan));
    backend->max_side = plan->max_side;

    if (plan->version_compatible) { /* such a plan carries host code, and the provider has no option to allow that */
        if (job->strict || frames)
            return fail(PNEN_ERROR_BACKEND, "onnxruntime cannot load %s, a version-compatible plan", plan->file.name);
        backend->caveat = REBUILT;
        return open_graph(job, configure_for_cache, backend);
    }
    Bytes model;
    TRY(wrap_plan(content, &job->manifest->model, frames, &model));
    pnen_status status = open_session(job, model, &plan->file, rtx ? configure_rtx : configure_for_plan, backend);
    free_bytes(model);
    return status;
}

pnen_status open_tensorrt(const Job *job, Backend *backend) {
    const Manifest *manifest = job->manifest;
    const Plan *plan = job->variant->frames ? &manifest->frames.plan : &manifest->plan;
    const bool listed = job->variant->frames ? manifest->frames.has_plan : manifest->has_plan;
    if (!listed || !same(plan->precision, job->variant->precision))
        return fail(PNEN_ERROR_UNAVAILABLE, "the export has no %s plan", job->variant->precision);
    Bytes content;
    TRY(read_verified(&plan->file, job->folder, &content));
    pnen_status status = open_plan(job, plan, content, backend);
    free_bytes(content);
    return status;
}
