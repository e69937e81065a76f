/* OpenVINO on the CPU, through its onnxruntime plugin or the provider built into onnxruntime-openvino. */
#include <stdio.h>

#include "hardware.h"
#include "providers.h"

#define PROVIDER "OpenVINOExecutionProvider"
#define PLUGIN OS_LIBRARY("onnxruntime_providers_openvino_plugin")

static OsLock registry = OS_LOCK_INIT;

/* The plugin's CPU device, or null. */
static const OrtDevice *plugin_device(void) {
    const OrtDevice *const *devices;
    size_t count;
    if (checked(ort.GetEpDevices(ort.env, &devices, &count))) return NULL;
    for (size_t i = 0; i < count; i++) {
        if (!same(ort.EpDevice_EpName(devices[i]), PROVIDER)) continue;
        const char *kind = ort.GetKeyValue(ort.EpDevice_EpMetadata(devices[i]), "ov_device");
        if (kind && same(kind, "CPU")) return devices[i];
    }
    return NULL;
}

static pnen_status register_plugin(void) {
    static bool registered;
    if (registered) return PNEN_OK;
    Path plugin = os_setting("PNEN_OPENVINO_PLUGIN");
    if (!*plugin.text) plugin = find_in(ort.packages.text, "onnxruntime_ep_openvino/" PLUGIN);
    if (!*plugin.text) plugin = find_in(ort.folder.text, PLUGIN);
    if (!*plugin.text) return fail(PNEN_ERROR_UNAVAILABLE, "onnxruntime-ep-openvino is not installed");
    if (checked(ort.RegisterExecutionProviderLibrary(ort.env, "pnen_openvino", os_native_path(plugin.text).text)))
        return fail(PNEN_ERROR_BACKEND, "the OpenVINO plugin does not load: %s", pnen_last_error());
    registered = true;
    return PNEN_OK;
}

/* `*device` stays null where the provider is built in. The program around us may have registered the plugin. */
static pnen_status find_or_register(const OrtDevice **device) {
    if ((*device = plugin_device()) || has_provider(PROVIDER)) return PNEN_OK;
    TRY(register_plugin());
    if ((*device = plugin_device())) return PNEN_OK;
    return fail(PNEN_ERROR_UNAVAILABLE, "the OpenVINO plugin offers no device for this CPU; it serves Intel's");
}

static pnen_status find_device(const OrtDevice **device) {
    os_lock(&registry);
    pnen_status status = find_or_register(device);
    os_unlock(&registry);
    return status;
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

pnen_status open_openvino(const Job *job, Backend *backend) {
    if (same(job->variant->precision, "bf16") && !cpu_has_bf16())
        return fail(PNEN_ERROR_UNAVAILABLE, "this CPU has no BF16");
    if (same(job->variant->precision, "int8") && !cpu_has_vnni())
        return fail(PNEN_ERROR_UNAVAILABLE, "this CPU has no VNNI, and without it OpenVINO's INT8 products overflow");
    if (same(job->variant->precision, "int8") && cpu_has_amx())
        return fail(PNEN_ERROR_UNAVAILABLE, "this CPU has AMX, where OpenVINO's INT8 gives wrong results or crashes");
    const OrtDevice *device;
    TRY(load_onnxruntime());
    TRY(find_device(&device));
    return open_graph(job, configure, backend);
}
