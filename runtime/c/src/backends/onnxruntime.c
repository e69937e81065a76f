#include "onnxruntime.h"

#include <ctype.h>
#include <stdio.h>

#include "base/locations.h"
#include "host.h"

Onnxruntime ort;

static _Thread_local char logged_error[512];

/* onnxruntime has no other switch for this. Changing the environment is safe only before a program starts threads, so
 * it is done at load time; the second call, before onnxruntime loads, changes nothing unless it was since cleared. */
__attribute__((constructor)) static void refuse_telemetry(void) {
    os_default_setting("ORT_DISABLE_TELEMETRY", "1");
}

static void keep_error(void *user, int severity, const char *category, const char *id, const char *source,
                       const char *message) {
    (void)user, (void)category, (void)id, (void)source;
    if (severity >= ORT_LOG_ERROR && !*logged_error)
        snprintf(logged_error, sizeof logged_error, "%.*s", first_line(message), message);
}

Path take_logged_error(void) {
    Path taken = path_of("%s", logged_error);
    logged_error[0] = '\0';
    return taken;
}

static bool means_out_of_memory(const char *message) {
    static const char *const signs[] = {"out of memory", "outofmemory", "failed to allocate",
                                        "bad_alloc",     "bad alloc",   "alloc_failed"};
    Path lower = path_of("%.4000s", message);
    for (char *c = lower.text; *c; c++) *c = (char)tolower((unsigned char)*c);
    for (size_t i = 0; i < COUNT(signs); i++)
        if (strstr(lower.text, signs[i])) return true;
    return false;
}

pnen_status checked(OrtStatus *result) {
    if (!result) return PNEN_OK;
    const char *message = ort.GetErrorMessage(result), *cause = strstr(message, "[ONNXRuntimeError]");
    if (cause) message = cause; /* before it stands only a place in its source */
    pnen_status status = means_out_of_memory(message) || means_out_of_memory(logged_error)
                             ? out_of_memory()
                             : fail(PNEN_ERROR_BACKEND, "%.*s", first_line(message), message);
    ort.ReleaseStatus(result);
    return status;
}

static pnen_status find_base(void) {
    const Path path = locate_onnxruntime(host_package("onnxruntime").text);
    Path reason;
    void *library = os_load_library(path.text, &reason);
    if (!library && same(path.text, OS_ONNXRUNTIME) && !*os_setting("PNEN_ONNXRUNTIME").text)
        return fail(PNEN_ERROR_UNAVAILABLE, "onnxruntime is not installed: install pnen with the extra [cpu] or [gpu], "
                                            "or set PNEN_ONNXRUNTIME to its library");
    if (!library) return fail(PNEN_ERROR_BACKEND, "onnxruntime does not load: %s", reason.text);
    const OrtApiBase *(*get_base)(void);
    if (!os_find_function(library, "OrtGetApiBase", &get_base))
        return fail(PNEN_ERROR_BACKEND, "%s is not onnxruntime", path.text);
    ort.base = get_base();
    return PNEN_OK;
}

static pnen_status note_folders(void) {
    const Path library = os_real_path(os_library_holding(ort.base).text);
    if (*library.text) ort.folder = folder_of(library.text);
    ort.packages = same(file_name(ort.folder.text), "capi") ? folder_of(folder_of(ort.folder.text).text) : (Path){""};
    if (*find_in(ort.packages.text, "onnxruntime-*.dist-info").text &&
        *find_in(ort.packages.text, "onnxruntime_gpu-*.dist-info").text)
        return fail(PNEN_ERROR_BACKEND, "onnxruntime and onnxruntime-gpu are both installed, and overwrite each other: "
                                        "run `pip uninstall onnxruntime onnxruntime-gpu`, then install one of them");
    return PNEN_OK;
}

static pnen_status read_table(void) {
    ort.version = ort.base->GetVersionString();
    int major = 0; /* asking for a table that it lacks would make it print */
    sscanf(ort.version, "%4d.%4d", &major, &ort.minor);
    void (*const *table)(void) = major > 1 || ort.minor >= ORT_OLDEST ? ort.base->GetApi(ORT_OLDEST) : NULL;
    if (!table)
        return fail(PNEN_ERROR_BACKEND, "onnxruntime %s in %s is too old: 1.%d or later is needed", ort.version,
                    ort.folder.text, ORT_OLDEST);
#define READ(position, result, name, parameters) ort.name = (result(*) parameters)table[position];
    ORT_ENTRIES(READ)
#undef READ
    return PNEN_OK;
}

static pnen_status load(void) {
    refuse_telemetry();
    TRY(find_base());
    TRY(note_folders());
    TRY(read_table());
    if (!ort.env) TRY(checked(ort.CreateEnvWithCustomLogger(keep_error, NULL, ORT_LOG_ERROR, "pnen", &ort.env)));
    TRY(checked(ort.DisableTelemetryEvents(ort.env)));
    return checked(ort.CreateCpuMemoryInfo(ORT_DEVICE_ALLOCATOR, ORT_DEFAULT_MEMORY, &ort.cpu_memory));
}

pnen_status load_onnxruntime(void) {
    static OsLock lock = OS_LOCK_INIT;
    os_lock(&lock);
    pnen_status status = ort.cpu_memory ? PNEN_OK : load();
    os_unlock(&lock);
    return status;
}

bool has_provider(const char *name) {
    char **names;
    int count;
    if (checked(ort.GetAvailableProviders(&names, &count))) return false;
    bool found = false;
    for (int i = 0; i < count; i++) found |= same(names[i], name);
    checked(ort.ReleaseAvailableProviders(names, count));
    return found;
}
