/* OpenVINO on the CPU: on its own package if the host has that, and else through its onnxruntime plugin, which serves
 * only Intel's CPUs, or the provider built into onnxruntime-openvino. */
#include <stdio.h>

#include "base/hardware.h"
#include "export/weights.h"
#include "host.h"
#include "plugins.h"
#include "providers.h"
#include "session.h"

#define PROVIDER "OpenVINOExecutionProvider"

static bool is_cpu(const OrtDevice *device) {
    const char *kind = ort.GetKeyValue(ort.EpDevice_EpMetadata(device), "ov_device");
    return kind && same(kind, "CPU");
}

static Plugin plugin = {
    .provider = PROVIDER,
    .name = "pnen_openvino",
    .package = "onnxruntime-ep-openvino",
    .folder = "onnxruntime_ep_openvino",
    .file = OS_LIBRARY("onnxruntime_providers_openvino_plugin"),
    .setting = "PNEN_OPENVINO_PLUGIN",
    .suits = is_cpu,
};

/* `*device` is null where the provider is built in. */
static pnen_status find_device(const OrtDevice **device) {
    const pnen_status status = find_plugin_device(&plugin, device);
    if (*device || has_provider(PROVIDER)) return PNEN_OK;
    TRY(status);
    return fail(PNEN_ERROR_UNAVAILABLE,
                "the OpenVINO plugin serves only Intel's CPUs; from Python, the package openvino serves any");
}

static pnen_status configure(OrtOptions *options, const Job *job) {
    char config[200]; /* left to itself, OpenVINO picks BF16 wherever the CPU has it, and pins its threads */
    snprintf(config, sizeof config,
             "{\"CPU\": {\"INFERENCE_PRECISION_HINT\": \"%s\", \"PERFORMANCE_HINT\": \"LATENCY\", "
             "\"ENABLE_CPU_PINNING\": \"NO\", \"INFERENCE_NUM_THREADS\": \"%d\"}}",
             same(job->variant->precision, "bf16") ? "bf16" : "f32", job->threads ? job->threads : os_usable_cores());
    const char *const keys[] = {"load_config", "device_type"}, *const values[] = {config, "CPU"};
    const OrtDevice *device;
    TRY(find_device(&device));
    TRY(checked(ort.SetIntraOpNumThreads(options, 1))); /* so that two pools do not spin against each other */
    TRY(checked(ort.SetSessionGraphOptimizationLevel(options, ORT_NO_OPTIMISATION))); /* OpenVINO does its own */
    if (device)
        return checked(ort.SessionOptionsAppendExecutionProvider_V2(options, ort.env, &device, 1, keys, values, 1));
    return checked(ort.SessionOptionsAppendExecutionProvider_OpenVINO_V2(options, keys, values, 2));
}

static bool has_package(void) {
    return *host_package("openvino").text;
}

/* It takes a graph's settings for constants. And it comes with other programs, so it runs unasked only where the gate
 * has measured it. */
static bool package_serves(const Job *job) {
    return !job->manifest->model.setting_count && (job->named || job->variant->passed) && has_package();
}

static pnen_status open_on_package(const Job *job, Backend *backend) {
    Bytes graph;
    TRY(read_graph(job->manifest, &job->variant->graph, job->folder, &graph));
    backend->one_shape = true;
    const pnen_status status = open_hosted(job, NULL, graph, backend);
    free_bytes(graph);
    return status;
}

static pnen_status find_provider(void) {
    const OrtDevice *device;
    TRY(load_onnxruntime());
    return find_device(&device);
}

pnen_status probe_openvino(Path *description) {
    *description = path_of("OpenVINO on %s, %s BF16", os_cpu_model().text, cpu_has_bf16() ? "with" : "without");
    return has_package() ? PNEN_OK : find_provider();
}

pnen_status open_openvino(const Job *job, Backend *backend) {
    if (same(job->variant->precision, "bf16") && !cpu_has_bf16())
        return fail(PNEN_ERROR_UNAVAILABLE, "this CPU has no BF16");
    if (same(job->variant->precision, "int8") && !cpu_has_vnni())
        return fail(PNEN_ERROR_UNAVAILABLE, "this CPU has no VNNI, and without it OpenVINO's INT8 products overflow");
    if (same(job->variant->precision, "int8") && cpu_has_amx()) /* openvinotoolkit/openvino#37577 */
        return fail(PNEN_ERROR_UNAVAILABLE, "this CPU has AMX, where OpenVINO's INT8 gives wrong results or crashes");
    if (package_serves(job)) return open_on_package(job, backend);
    const pnen_status status = find_provider();
    if (status == PNEN_ERROR_UNAVAILABLE && has_package())
        return fail(status, job->manifest->model.setting_count
                                ? "the package openvino cannot change a model's settings"
                                : "OpenVINO has not been measured on this export: check it with pnen-export --from");
    TRY(status);
    backend->stoppable = true;
    return open_graph(job, configure, backend);
}
