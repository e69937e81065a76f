#include "paths.h"

#include <string.h>

#include "operators.h"
#include "os.h"

static bool is_set_to(const char *value) {
    return !strcmp(os_setting("PNEN_KERNELS").text, value);
}

static const kernel_path *forced_path(void) {
    for (const kernel_path *path = kernel_paths; path->name; path++)
        if (is_set_to(path->name)) return path;
    return NULL;
}

static int refuse(int code, const char *reason, const char **text) {
    *text = reason;
    return code;
}

static int accept_path(const kernel_path *path, const char **text) {
    *text = path->name;
    return (int)(path - kernel_paths);
}

static int refuse_setting(const char **text) {
    static _Thread_local char message[128];
    ptrdiff_t count = 0;
    while (kernel_paths[count].name) count++;
    strcpy(message, "PNEN_KERNELS must be auto, ");
    while (count--) strcat(strcat(message, kernel_paths[count].name), ", ");
    return refuse(KERNELS_MISCONFIGURED, strcat(message, "race or off"), text);
}

int choose_path(bool bf16, const char **text) {
    const kernel_path *forced = forced_path();
    if (is_set_to("off")) return refuse(KERNELS_ABSENT, "PNEN_KERNELS turns libpnen's kernels off", text);
    if (!forced && !is_set_to("") && !is_set_to("auto") && !is_set_to("race")) return refuse_setting(text);
    if (forced && (forced->bf16_conv != NULL) == bf16)
        return forced->runs() ? accept_path(forced, text) : refuse(KERNELS_MISCONFIGURED, forced->refusal, text);
    if (forced && bf16) return refuse(KERNELS_ABSENT, "PNEN_KERNELS names a path in FP32", text);
    for (const kernel_path *path = kernel_paths; path->name; path++)
        if ((path->bf16_conv != NULL) == bf16 && path->runs() && (!path->pays || path->pays()))
            return accept_path(path, text);
    return refuse(KERNELS_ABSENT, why_no_path(bf16), text);
}

int pnen_kernels_probe(bool bf16, const char **text) {
    const int path = choose_path(bf16, text);
    return path < 0 ? path : KERNELS_USABLE;
}

bool pnen_kernels_must_race(void) {
    return is_set_to("race") || (!cpu_was_timed() && !forced_path());
}
