#include "locations.h"

#include "error.h"

static Path own_folder;

/* At load time, since the loader's path may be relative to a working directory that the program later leaves. */
__attribute__((constructor)) static void find_own_folder(void) {
    const Path library = os_real_path(os_library_holding(&own_folder).text);
    if (*library.text) own_folder = folder_of(library.text);
}

static Path models_folder(void) {
    Path packaged = path_of("%s/models", folder_of(own_folder.text).text);
    bool in_package = exists(path_of("%s/../libpnen.py", own_folder.text).text);
    return in_package ? packaged : path_of("%s/%s", own_folder.text, MODELS_FROM_LIBRARY);
}

/* Each of our models has a folder. Those that PNEN_MODELS installs may also lie side by side. */
static Path manifest_in(const char *folder, const char *name) {
    const Path nested = path_of("%s/%s/%s.json", folder, name, name);
    return exists(nested.text) ? nested : path_of("%s/%s.json", folder, name);
}

/* The manifests of a folder are listed in order by finding, each time, the first one after the last. */
typedef struct {
    const char *folder;
    Path last, next;
} Listing;

static void note_manifest(const char *file, void *untyped) {
    Listing *listing = untyped;
    const Path name = same(file_suffix(file), ".json") ? without_suffix(file) : path_of("%s", file);
    if (!exists(manifest_in(listing->folder, name.text).text) || strcmp(name.text, listing->last.text) <= 0) return;
    if (!*listing->next.text || strcmp(name.text, listing->next.text) < 0) listing->next = name;
}

static pnen_status not_shipped(const char *model, const char *folder) {
    Path names = {""};
    for (Listing listing = {.folder = folder};; listing = (Listing){folder, listing.next, {""}}) {
        os_list_folder(folder, note_manifest, &listing);
        if (!*listing.next.text) break;
        names = path_of("%s%s%s", names.text, *names.text ? ", " : "", listing.next.text);
    }
    return fail(PNEN_ERROR_MODEL, "%s is neither a file nor a shipped model (%s)", model,
                *names.text ? names.text : "none is installed");
}

pnen_status resolve_model(const char *model, Path *path) {
    *path = path_of("%s", model);
    if (!*path->text) return fail(PNEN_ERROR_ARGUMENT, "the model's path is %s", *model ? "too long" : "empty");
    if (is_file(model) || *file_suffix(model) || file_name(model) != model) return PNEN_OK;
    Path folder = models_folder();
    *path = manifest_in(folder.text, model);
    return exists(path->text) ? PNEN_OK : not_shipped(model, folder.text);
}

static void look_for_onnxruntime(const char *folder, void *untyped) {
    Path *found = untyped;
    if (!*found->text) *found = find_in(folder, OS_ONNXRUNTIME_FILES);
}

Path locate_onnxruntime(const char *package) {
    const Path chosen = os_setting("PNEN_ONNXRUNTIME");
    Path found = find_in(chosen.text, OS_ONNXRUNTIME_FILES);
    if (*chosen.text) return *found.text ? found : chosen;
    if (os_library_is_loaded(OS_ONNXRUNTIME)) return path_of(OS_ONNXRUNTIME); /* two copies fight over providers */
    look_for_onnxruntime(find_in(package, "capi").text, &found);
    look_for_onnxruntime(own_folder.text, &found);
    look_for_onnxruntime(find_in(own_folder.text, "../../onnxruntime/capi").text, &found);
    os_list_library_folders(look_for_onnxruntime, &found);
    return *found.text ? found : path_of(OS_ONNXRUNTIME);
}

Path cache_folder(void) {
    const Path chosen = os_setting("PNEN_CACHE"), named = os_setting("XDG_CACHE_HOME");
    if (*chosen.text) return chosen;
    const Path caches = *named.text ? named : os_user_caches();
    return *caches.text ? path_of("%s/pnen", caches.text) : caches;
}
