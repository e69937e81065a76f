/* What is macOS's alone. It compiles, and has never run. */
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysctl.h>
#include <unistd.h>

#include "os.h"

static int number(const char *name) {
    int value = 0;
    size_t size = sizeof value;
    return sysctlbyname(name, &value, &size, NULL, 0) ? 0 : value;
}

/* There is neither affinity nor a quota. */
int os_usable_cores(void) {
    const int cores = number("hw.physicalcpu");
    return cores > 1 ? cores : 1;
}

/* The share of the memory that the system counts as free, which has no container to mind. */
uint64_t os_available_memory(void) {
    uint64_t all = 0;
    size_t size = sizeof all;
    return sysctlbyname("hw.memsize", &all, &size, NULL, 0) ? 0
                                                            : all / 100 * (uint64_t)number("kern.memorystatus_level");
}

bool os_permit_amx(void) {
    return false;
}

bool os_has_arm_bf16(void) {
    return number("hw.optional.arm.FEAT_BF16");
}

Path os_cpu_model(void) {
    Path model = {""};
    size_t size = sizeof model.text - 1;
    sysctlbyname("machdep.cpu.brand_string", model.text, &size, NULL, 0);
    return model;
}

Path os_setting(const char *name) {
    const char *value = issetugid() ? NULL : getenv(name);
    return path_of("%s", value ? value : "");
}

Path os_user_caches(void) {
    const Path home = os_setting("HOME");
    return *home.text ? path_of("%s/Library/Caches", home.text) : home;
}

void os_list_library_folders(OsVisit *visit, void *user) {
    Path folders = path_of("%s:/opt/homebrew/lib:/usr/local/lib", os_setting("DYLD_LIBRARY_PATH").text);
    for (char *rest = folders.text; rest;) visit(strsep(&rest, ":"), user);
}

__attribute__((constructor)) static void stay_loaded(void) {
    dlopen(os_library_holding("").text, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
}
