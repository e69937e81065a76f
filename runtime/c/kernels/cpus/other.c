/* For the CPUs that have no kernels. */
#include "paths.h"

const kernel_path kernel_paths[] = {{.name = NULL}};

const char *why_no_path(bool bf16) {
    (void)bf16;
    return "libpnen's kernels need an x86-64 or aarch64 CPU";
}

bool cpu_was_timed(void) {
    return false;
}
