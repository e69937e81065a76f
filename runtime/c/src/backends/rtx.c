#include "rtx.h"

#include <stdio.h>

#include "base/locations.h"
#include "gpu.h"
#include "plugins.h"

#define FOLDER "onnxruntime_ep_nv_tensorrt_rtx"
#define RUNTIME OS_TENSORRT_LIBRARY("tensorrt_rtx") "1*"

/* Of the TensorRT-RTX that the plug-in brought, or empty if the program around us registered that. */
static char version[WORD_SIZE];

static void note_version(void *runtime) {
    static const char *const parts[] = {"Major", "Minor", "Patch", "Build"};
    int32_t (*get)(void), numbers[COUNT(parts)];
    for (size_t i = 0; i < COUNT(parts); i++) {
        if (!os_find_function(runtime, path_of("getInferLib%sVersion", parts[i]).text, &get)) return;
        numbers[i] = get();
    }
    snprintf(version, sizeof version, "%d.%d.%d.%d", numbers[0], numbers[1], numbers[2], numbers[3]);
}

/* The wheel's libraries do not find each other. Its Python module loads them first, and makes a link that
 * TensorRT-RTX crashes without. */
static pnen_status load_libraries(const char *folder) {
    if (*find_in(folder, "libtensorrt_rtx.so.*").text && !*find_in(folder, "libtensorrt_rtx.so").text)
        return fail(PNEN_ERROR_BACKEND, "%s lacks its links: run python -c \"import " FOLDER "\" once", folder);
    os_load_library(find_in(folder, CUDART "*").text, NULL);
    void *runtime = os_load_library(find_in(folder, RUNTIME).text, NULL);
    os_load_library(find_in(folder, OS_TENSORRT_LIBRARY("tensorrt_onnxparser_rtx") "1*").text, NULL);
    if (runtime) note_version(runtime);
    return PNEN_OK;
}

static Plugin plugin = {
    .provider = "NvTensorRTRTXExecutionProvider",
    .name = "NvTensorRTRTXExecutionProvider", /* it names its provider after this */
    .package = RTX_PACKAGE,
    .folder = FOLDER,
    .file = OS_LIBRARY("onnxruntime_providers_nv_tensorrt_rtx"),
    .setting = "PNEN_RTX_PLUGIN",
    .prepare = load_libraries,
};

static pnen_status find_device(const OrtDevice **device) {
    if (find_plugin_device(&plugin, device)) return PNEN_ERROR_BACKEND; /* whoever has the GPU expects it to run */
    return *device ? PNEN_OK : fail(PNEN_ERROR_BACKEND, "%s offers no device for this GPU", plugin.package);
}

pnen_status find_rtx(Path *found) {
    const OrtDevice *device;
    const pnen_status status = find_device(&device);
    *found = path_of("%s", version);
    return status;
}

pnen_status configure_rtx(OrtOptions *options, const Job *job) {
    const OrtDevice *device;
    TRY(find_device(&device));
    const Manifest *manifest = job->manifest;
    const Plan *plan = plan_of(manifest, job->variant);
    /* It keeps the kernels that it compiles under the name of the node, which is the same for every plan. */
    const Path root = cache_folder(), cache = path_of("%s/tensorrt/rtx-%.32s", root.text, plan->file.sha256);
    const bool keeps = *root.text && *cache.text && os_make_folders(cache.text);
    static const char *const keys[] = {"enable_cuda_graph", "nv_runtime_cache_path"};
    const char *const values[] = {is_replayed(job) ? "1" : "0", cache.text};
    return checked(
        ort.SessionOptionsAppendExecutionProvider_V2(options, ort.env, &device, 1, keys, values, keeps ? 2 : 1));
}
