/* Any maker's GPU, through onnxruntime's WebGPU plug-in: on Vulkan, Direct3D 12 or Metal. */
#include <stdio.h>

#include "export/weights.h"
#include "plugins.h"
#include "providers.h"
#include "session.h"
#include "vulkan.h"

#define ALLOW_SOFTWARE "ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER"

/* onnxruntime asks for all that the adapter offers, and does not tell. Dawn gives 2 GiB on Direct3D 12, but 256 MiB on
 * Qualcomm's GPUs, and Metal's own limit, which is larger. */
enum { BUFFER_LIMIT = INT32_MAX - 3, QUALCOMM_BUFFER_LIMIT = 1 << 28, QUALCOMM = 0x5143, QUALCOMM_ACPI = 0x4D4F4351 };
#ifdef __linux__
enum { ON_VULKAN = true };
#else
enum { ON_VULKAN = false };
#endif

/* The plug-in records the commands of all its sessions in one encoder, without a lock of its own. */
static OsSharedLock encoder = OS_SHARED_LOCK_INIT;

/* The plug-in offers a device only if onnxruntime lists a GPU, which on Linux means one on the PCI bus: not Jetson's.
 * Allowed a software adapter, it offers one anyway, and still takes the best adapter that Vulkan has. */
static bool reach_unlisted_gpu(void) {
    Adapter adapter;
    if (!ON_VULKAN || *os_setting(ALLOW_SOFTWARE).text || find_adapter(&adapter) || adapter.software) return false;
    os_default_setting(ALLOW_SOFTWARE, "1");
    return true;
}

static Plugin plugin = {
    .provider = "WebGpuExecutionProvider",
    .name = "pnen_webgpu",
    .package = "onnxruntime-ep-webgpu",
    .folder = "onnxruntime_ep_webgpu",
    .file = OS_LIBRARY("onnxruntime_providers_webgpu"),
    .setting = "PNEN_WEBGPU_PLUGIN",
    .remedy = reach_unlisted_gpu,
};

static pnen_status find_device(const OrtDevice **device) {
    TRY(find_plugin_device(&plugin, device));
    if (*device) return PNEN_OK;
    return fail(PNEN_ERROR_UNAVAILABLE, "WebGPU finds no GPU; a software device needs " ALLOW_SOFTWARE "=1");
}

static pnen_status describe(Adapter *adapter) {
    const OrtDevice *device;
    TRY(find_device(&device));
    if (ON_VULKAN) return find_adapter(adapter);
    const OrtHardware *hardware = ort.EpDevice_Device(device);
    const uint32_t vendor = ort.HardwareDevice_VendorId(hardware);
    const char *name = ort.GetKeyValue(ort.HardwareDevice_Metadata(hardware), "Description");
    adapter->software = ort.HardwareDevice_Type(hardware) != ORT_HARDWARE_GPU;
    adapter->buffer_limit = vendor == QUALCOMM || vendor == QUALCOMM_ACPI ? QUALCOMM_BUFFER_LIMIT : BUFFER_LIMIT;
    snprintf(adapter->name, sizeof adapter->name, "%s", name ? name : "the system's device");
    return PNEN_OK;
}

pnen_status require_webgpu_gpu(void) {
    Adapter adapter;
    TRY(describe(&adapter));
    if (!adapter.software) return PNEN_OK;
    return fail(PNEN_ERROR_UNAVAILABLE, "WebGPU has only a software device, %s", adapter.name);
}

static pnen_status configure(OrtOptions *options, const Job *job) {
    const OrtDevice *device;
    (void)job;
    TRY(find_device(&device));
    return checked(ort.SessionOptionsAppendExecutionProvider_V2(options, ort.env, &device, 1, NULL, NULL, 0));
}

/* On Vulkan, the plug-in's flash attention adds the weights of each block of keys to the scores of the next. */
static bool has_fused_attention(Bytes graph) {
    static const char name[] = "MultiHeadAttention";
    for (size_t at = 0; at + strlen(name) <= graph.size; at++)
        if (graph.data[at] == *name && !memcmp(graph.data + at, name, strlen(name))) return true;
    return false;
}

static pnen_status open_unless_fused(const Job *job, Backend *backend) {
    const File *file = &job->variant->graph;
    Bytes graph;
    TRY(read_graph(job->manifest, file, job->folder, &graph));
    const pnen_status status =
        has_fused_attention(graph)
            ? fail(PNEN_ERROR_UNAVAILABLE, "WebGPU gets the fused attention of %s wrong", file->name)
            : open_session(job, graph, file, configure, backend);
    free_bytes(graph);
    return status;
}

static pnen_status describe_usable(Adapter *adapter) {
    TRY(describe(adapter));
    if (!adapter->software || same(os_setting(ALLOW_SOFTWARE).text, "1")) return PNEN_OK;
    return fail(PNEN_ERROR_UNAVAILABLE, "WebGPU has only a software device, %s, which needs " ALLOW_SOFTWARE "=1",
                adapter->name);
}

pnen_status probe_webgpu(Path *description) {
    Adapter adapter;
    TRY(describe_usable(&adapter));
    *description =
        path_of("onnxruntime %s on %s%s", ort.version, adapter.name, adapter.software ? ", a software device" : "");
    return PNEN_OK;
}

pnen_status open_webgpu(const Job *job, Backend *backend) {
    Adapter adapter;
    TRY(describe_usable(&adapter));
    backend->device = &encoder, backend->lone_calls = UINT64_MAX, backend->stoppable = true;
    backend->max_side = longest_side(adapter.buffer_limit, job->variant->bytes_per_pixel, &job->manifest->model);
    return open_unless_fused(job, backend);
}
