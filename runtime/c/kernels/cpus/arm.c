/* The paths for aarch64. */
#include "os.h"
#include "paths.h"

DECLARE_KERNELS(neon);
DECLARE_KERNELS(neonbf16);

static bool has_neon(void) {
    return true;
}

const kernel_path kernel_paths[] = {
#ifndef WITHOUT_BF16
    {"neonbf16", os_has_arm_bf16, NULL, "PNEN_KERNELS is neonbf16, which this CPU lacks", FP32_KERNELS(neon),
     &conv_neonbf16, &attention_neonbf16},
#endif
    {"neon", has_neon, NULL, NULL, FP32_KERNELS(neon), NULL, NULL},
    {.name = NULL}};

const char *why_no_path(bool bf16) {
    (void)bf16; /* FP32 always has one */
    return kernel_paths[0].bf16_conv ? "libpnen's BF16 kernels need a CPU with Arm's BF16 instructions"
                                     : "libpnen was built by a compiler too old for its BF16 kernels";
}

bool cpu_was_timed(void) {
    return false;
}
