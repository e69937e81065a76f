/* What is Linux's alone. */
#include "linux.h"

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "os.h"

enum { MOST_PROCESSORS = 8192 }; /* that a kernel can be built for */

/* Files in /proc and /sys do not know their size, so they are read by the line. */
static bool next_line(FILE *file, Path *line) {
    if (!file || !fgets(line->text, sizeof line->text, file)) return false;
    line->text[strcspn(line->text, "\n")] = '\0';
    return true;
}

static Path first_line_of(const char *folder, const char *name) {
    Path line = {""};
    FILE *file = fopen(path_of("%s/%s", folder, name).text, "re");
    next_line(file, &line);
    if (file) fclose(file);
    return line;
}

/* SMT siblings share one core's arithmetic units, which one of our threads fills. */
static int physical_cores(const char *root, const cpu_set_t *allowed, size_t size) {
    bool counted[MOST_PROCESSORS] = {false}; /* by a core's first processor */
    int cores = 0;
    for (size_t cpu = 0; cpu < MOST_PROCESSORS; cpu++) {
        if (!CPU_ISSET_S(cpu, size, allowed)) continue;
        const Path topology = path_of("%s/sys/devices/system/cpu/cpu%zu/topology", root, cpu);
        size_t first = cpu;
        sscanf(first_line_of(topology.text, "thread_siblings_list").text, "%9zu", &first);
        cores += !counted[first % MOST_PROCESSORS];
        counted[first % MOST_PROCESSORS] = true;
    }
    return cores;
}

static bool lists(const char *controllers, const char *controller) {
    return strstr(path_of(",%s,", controllers).text, path_of(",%s,", controller).text);
}

/* The path of this process's control group. In version 2 there is one, whose line names no controllers. */
static Path own_group(const char *root, const char *controller, bool version_2) {
    Path line, group = {""};
    FILE *groups = fopen(path_of("%s/proc/self/cgroup", root).text, "re");
    while (next_line(groups, &line)) {
        char *rest = line.text;
        strsep(&rest, ":");
        const char *controllers = strsep(&rest, ":");
        if (rest && (version_2 ? !*controllers : lists(controllers, controller))) group = path_of("%s", rest);
    }
    if (groups) fclose(groups);
    return group;
}

/* What a control group leaves of an `amount`. */
typedef uint64_t Limit(uint64_t amount, const char *group, bool version_2);

/* Without a quota, version 2 says "max" and version 1 says -1. */
static uint64_t within_quota(uint64_t cores, const char *group, bool version_2) {
    const Path limit = version_2 ? first_line_of(group, "cpu.max")
                                 : path_of("%s %s", first_line_of(group, "cpu.cfs_quota_us").text,
                                           first_line_of(group, "cpu.cfs_period_us").text);
    long long quota, period;
    if (sscanf(limit.text, "%18lld %18lld", &quota, &period) != 2 || quota <= 0 || period <= 0) return cores;
    return (uint64_t)(quota / period) < cores ? (uint64_t)((quota + period - 1) / period) : cores;
}

/* The number after `key` in a file of such lines, or 0. */
static uint64_t listed_number(const char *folder, const char *name, const char *key) {
    uint64_t number = 0;
    FILE *file = fopen(path_of("%s/%s", folder, name).text, "re");
    for (Path line; next_line(file, &line);)
        if (!strncmp(line.text, key, strlen(key))) number = strtoull(line.text + strlen(key), NULL, 10);
    if (file) fclose(file);
    return number;
}

/* Files that are cached but not in use count as used, and would be dropped. */
static uint64_t within_memory_limit(uint64_t bytes, const char *group, bool version_2) {
    const uint64_t limit = listed_number(group, version_2 ? "memory.max" : "memory.limit_in_bytes", "");
    const uint64_t used = listed_number(group, version_2 ? "memory.current" : "memory.usage_in_bytes", "");
    const uint64_t room =
        limit + listed_number(group, "memory.stat", version_2 ? "inactive_file " : "total_inactive_file ");
    return !limit ? bytes : room <= used ? 0 : room - used < bytes ? room - used : bytes;
}

/* A group's limit binds every group below it. A container mounts only the part of the tree from `top` down. */
static uint64_t within_groups(uint64_t amount, const char *root, const char *controller, Limit *within) {
    FILE *mounts = fopen(path_of("%s/proc/self/mountinfo", root).text, "re");
    for (Path line, top, mount, type, options; next_line(mounts, &line);) {
        const char *filesystem = strstr(line.text, " - ");
        if (!filesystem || sscanf(line.text, "%*s %*s %*s %4095s %4095s", top.text, mount.text) != 2 ||
            sscanf(filesystem, " - %4095s %*s %4095s", type.text, options.text) != 2)
            continue;
        const bool version_2 = !strcmp(type.text, "cgroup2");
        if (!version_2 && (strcmp(type.text, "cgroup") || !lists(options.text, controller))) continue;
        const Path group = own_group(root, controller, version_2);
        const size_t hidden = strcmp(top.text, "/") ? strlen(top.text) : 0;
        Path below = path_of("%s", strncmp(group.text, top.text, hidden) ? "" : group.text + hidden);
        for (char *end = below.text + strlen(below.text); end; end = strrchr(below.text, '/')) {
            *end = '\0';
            amount = within(amount, path_of("%s%s%s", root, mount.text, below.text).text, version_2);
        }
    }
    if (mounts) fclose(mounts);
    return amount;
}

int linux_usable_cores(const char *root, const cpu_set_t *allowed, size_t size) {
    const uint64_t cores = within_groups((uint64_t)physical_cores(root, allowed, size), root, "cpu", within_quota);
    return cores > 1 ? (int)cores : 1;
}

uint64_t linux_available_memory(const char *root) {
    return within_groups(listed_number(root, "proc/meminfo", "MemAvailable:") << 10, root, "memory",
                         within_memory_limit);
}

uint64_t os_available_memory(void) {
    return linux_available_memory("");
}

int os_usable_cores(void) {
    cpu_set_t allowed[MOST_PROCESSORS / CPU_SETSIZE] = {0};
    if (sched_getaffinity(0, sizeof allowed, allowed)) /* a sandbox may refuse to say */
        for (long cpu = sysconf(_SC_NPROCESSORS_ONLN); cpu-- > 0;) CPU_SET_S((size_t)cpu, sizeof allowed, allowed);
    return linux_usable_cores("", allowed, sizeof allowed);
}

bool os_permit_amx(void) {
#ifdef __x86_64__
    const long request_permission = 0x1023, tile_data = 18; /* Linux 5.16 and later */
    return syscall(SYS_arch_prctl, request_permission, tile_data) == 0;
#else
    return false;
#endif
}

bool os_has_arm_bf16(void) {
#ifdef __aarch64__
    return getauxval(AT_HWCAP2) & 1ul << 14; /* HWCAP2_BF16, which older headers lack */
#else
    return false;
#endif
}

/* x86 has a name. Arm has a maker's and a part's number, and may mix several parts. */
Path os_cpu_model(void) {
    static const char *const keys[] = {"model name", "CPU implementer", "CPU part"};
    Path line, model = {""};
    FILE *info = fopen("/proc/cpuinfo", "re");
    while (next_line(info, &line)) {
        const char *value = strstr(line.text, ": ");
        for (size_t i = 0; value && i < sizeof keys / sizeof *keys; i++)
            if (!strncmp(line.text, keys[i], strlen(keys[i])) && !strstr(model.text, value + 2))
                model = path_of("%s%s%s", model.text, *model.text ? " " : "", value + 2);
    }
    if (info) fclose(info);
    return model;
}

Path os_setting(const char *name) {
    const char *value = secure_getenv(name);
    return path_of("%s", value ? value : "");
}

Path os_user_caches(void) {
    const Path home = os_setting("HOME");
    return *home.text ? path_of("%s/.cache", home.text) : home;
}

/* The program's run path, LD_LIBRARY_PATH and the system's folders. Only glibc tells. */
void os_list_library_folders(OsVisit *visit, void *user) {
#ifdef __GLIBC__
    void *program = dlopen(NULL, RTLD_LAZY);
    Dl_serinfo size, *list = NULL;
    if (program && !dlinfo(program, RTLD_DI_SERINFOSIZE, &size) && (list = malloc(size.dls_size + sizeof size))) {
        *list = size;
        const Dl_serpath *folders = list->dls_serpath;
        if (!dlinfo(program, RTLD_DI_SERINFO, list))
            for (unsigned i = 0; i < list->dls_cnt; i++) visit(folders[i].dls_name, user);
    }
    free(list);
    if (program) dlclose(program);
#else
    (void)visit, (void)user;
#endif
}
