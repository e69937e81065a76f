/* Any maker's GPU, through onnxruntime's WebGPU plug-in; webgpu.py has the reasons. */
#include <math.h>

#include "plugins.h"
#include "providers.h"
#include "tiling.h"
#include "vulkan.h"
#include "weights.h"

#define ALLOW_SOFTWARE "ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER"

enum { LEAST_BUFFER_LIMIT = 128 << 20 }; /* what WebGPU promises of every device */
#ifdef __linux__
enum { ON_VULKAN = true };
#else
enum { ON_VULKAN = false };
#endif

static OsLock turns = OS_LOCK_INIT;

static Plugin plugin = {
    .provider = "WebGpuExecutionProvider",
    .name = "pnen_webgpu",
    .package = "onnxruntime-ep-webgpu",
    .folder = "onnxruntime_ep_webgpu",
    .file = OS_LIBRARY("onnxruntime_providers_webgpu"),
    .setting = "PNEN_WEBGPU_PLUGIN",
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
    const bool software = ort.HardwareDevice_Type(ort.EpDevice_Device(device)) != ORT_HARDWARE_GPU;
    *adapter = (Adapter){"the system's", software, LEAST_BUFFER_LIMIT};
    return PNEN_OK;
}

pnen_status require_webgpu_gpu(void) {
    Adapter adapter;
    TRY(describe(&adapter));
    if (!adapter.software) return PNEN_OK;
    return fail(PNEN_ERROR_UNAVAILABLE, "WebGPU has only a software device, %s", adapter.name);
}

/* That of a tile whose whole working memory would fit in one buffer, so that each of its tensors does. */
static size_t longest_side(uint64_t buffer_limit, uint64_t bytes_per_pixel, const ModelSpec *spec) {
    const size_t side = (size_t)sqrt((double)(buffer_limit / bytes_per_pixel));
    return larger(side - side % spec->align, smallest_side(spec));
}

static pnen_status configure(OrtOptions *options, const Job *job) {
    const OrtDevice *device;
    (void)job;
    TRY(find_device(&device));
    return checked(ort.SessionOptionsAppendExecutionProvider_V2(options, ort.env, &device, 1, NULL, NULL, 0));
}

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

pnen_status open_webgpu(const Job *job, Backend *backend) {
    Adapter adapter;
    TRY(describe(&adapter));
    if (adapter.software && !same(os_setting(ALLOW_SOFTWARE).text, "1"))
        return fail(PNEN_ERROR_UNAVAILABLE, "WebGPU has only a software device, %s, which needs " ALLOW_SOFTWARE "=1",
                    adapter.name);
    backend->turns = &turns;
    backend->max_side = longest_side(adapter.buffer_limit, job->variant->bytes_per_pixel, &job->manifest->model);
    return open_unless_fused(job, backend);
}
