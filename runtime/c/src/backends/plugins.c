#include "plugins.h"

#include "host.h"

static const OrtDevice *first_device(const Plugin *plugin) {
    const OrtDevice *const *devices;
    size_t count;
    if (checked(ort.GetEpDevices(ort.env, &devices, &count))) return NULL;
    for (size_t i = 0; i < count; i++)
        if (same(ort.EpDevice_EpName(devices[i]), plugin->provider) && (!plugin->suits || plugin->suits(devices[i])))
            return devices[i];
    return NULL;
}

static pnen_status register_plugin(Plugin *plugin) {
    Path library = os_setting(plugin->setting);
    if (!*library.text) library = find_in(host_package(plugin->folder).text, plugin->file);
    if (!*library.text) library = find_in(ort.packages.text, path_of("%s/%s", plugin->folder, plugin->file).text);
    if (!*library.text) library = find_in(ort.folder.text, plugin->file);
    if (!*library.text) return fail(PNEN_ERROR_UNAVAILABLE, "%s is not installed", plugin->package);
    if (plugin->prepare) TRY(plugin->prepare(folder_of(library.text).text));
    if (checked(ort.RegisterExecutionProviderLibrary(ort.env, plugin->name, os_native_path(library.text).text)))
        return fail(PNEN_ERROR_BACKEND, "%s does not load: %s", plugin->package, pnen_last_error());
    plugin->registered = true;
    return PNEN_OK;
}

pnen_status find_plugin_device(Plugin *plugin, const OrtDevice **device) {
    static OsLock registry = OS_LOCK_INIT;
    *device = NULL;
    TRY(load_onnxruntime());
    os_lock(&registry);
    const bool fresh = !plugin->registered && !first_device(plugin);
    pnen_status status = fresh ? register_plugin(plugin) : PNEN_OK;
    if (fresh && !status && !first_device(plugin) && plugin->remedy && plugin->remedy() &&
        !checked(ort.UnregisterExecutionProviderLibrary(ort.env, plugin->name)))
        status = register_plugin(plugin);
    *device = first_device(plugin);
    os_unlock(&registry);
    return status;
}
