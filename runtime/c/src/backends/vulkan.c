#include "vulkan.h"

#include <math.h>

#include "base/error.h"

#define LOADER "libvulkan.so.1"

enum { INSTANCE_CREATE_INFO = 1, MOST_DEVICES = 16 };
enum { INTEGRATED = 1, DISCRETE = 2, VIRTUAL = 3 }; /* VkPhysicalDeviceType; the others are no GPUs */

/* VkPhysicalDeviceProperties, with room to spare for the limits that follow. */
typedef struct {
    uint32_t versions_and_ids[4], kind;
    char name[256], cache_id_and_padding[20];
    uint32_t other_limits[7], buffer_limit;
    uint64_t rest[128];
} Properties;

static pnen_status list_devices(Properties devices[MOST_DEVICES], uint32_t *count) {
    int (*create)(const void *info, const void *allocator, void **instance);
    int (*enumerate)(void *instance, uint32_t *count, void **handles);
    void (*describe)(void *handle, Properties *);
    void (*destroy)(void *instance, const void *allocator);
    void *vulkan = os_load_library(LOADER, NULL), *instance, *handles[MOST_DEVICES];
    if (!vulkan || !os_find_function(vulkan, "vkCreateInstance", &create) ||
        !os_find_function(vulkan, "vkEnumeratePhysicalDevices", &enumerate) ||
        !os_find_function(vulkan, "vkGetPhysicalDeviceProperties", &describe) ||
        !os_find_function(vulkan, "vkDestroyInstance", &destroy))
        return fail(PNEN_ERROR_UNAVAILABLE, "WebGPU needs " LOADER ": install Vulkan's loader and your GPU's driver");
    _Alignas(void *) const uint32_t info[16] = {INSTANCE_CREATE_INFO};
    if (create(info, NULL, &instance)) return PNEN_OK;
    *count = MOST_DEVICES;
    if (enumerate(instance, count, handles) < 0) *count = 0;
    for (uint32_t i = 0; i < *count; i++) describe(handles[i], &devices[i]);
    destroy(instance, NULL);
    return PNEN_OK;
}

/* 0 for software. */
static int merit(const Properties *device) {
    return device->kind == DISCRETE ? 3 : device->kind == INTEGRATED ? 2 : device->kind == VIRTUAL;
}

pnen_status find_adapter(Adapter *adapter) {
    Properties devices[MOST_DEVICES], *best = devices;
    uint32_t count = 0;
    TRY(list_devices(devices, &count));
    if (!count) return fail(PNEN_ERROR_UNAVAILABLE, "Vulkan finds no device: install your GPU's Vulkan driver");
    for (Properties *device = devices; device < devices + count; device++)
        if (merit(device) > merit(best)) best = device;
    *adapter = (Adapter){.software = !merit(best), .buffer_limit = best->buffer_limit};
    memcpy(adapter->name, best->name, sizeof adapter->name - 1);
    for (Properties *device = devices; device < devices + count; device++)
        if (adapter->software || merit(device))
            adapter->buffer_limit = smaller(adapter->buffer_limit, device->buffer_limit);
    return PNEN_OK;
}

size_t longest_side(uint64_t buffer_limit, uint64_t bytes_per_pixel, const ModelSpec *spec) {
    const size_t side = (size_t)sqrt((double)(buffer_limit / bytes_per_pixel));
    return larger(side - side % spec->align, smallest_side(spec));
}
