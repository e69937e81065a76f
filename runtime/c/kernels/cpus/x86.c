/* The paths for x86-64. */
#include "paths.h"
#include "x86_features.h"

DECLARE_KERNELS(avx2);
DECLARE_KERNELS(avx512);
DECLARE_KERNELS(avx512bf16);
DECLARE_KERNELS(amx);

const kernel_path kernel_paths[] = {
#ifndef WITHOUT_BF16
    {"amx", has_amx, NULL, "PNEN_KERNELS is amx, which needs a CPU with AMX and Linux 5.16", FP32_KERNELS(avx512),
     &conv_amx, &attention_amx},
    {"avx512bf16", has_avx512_bf16, is_amd, "PNEN_KERNELS is avx512bf16, which this CPU lacks", FP32_KERNELS(avx512),
     &conv_avx512bf16, &attention_avx512bf16},
#endif
    {"avx512", has_avx512, NULL, "PNEN_KERNELS is avx512, which this CPU lacks", FP32_KERNELS(avx512), NULL, NULL},
    {"avx2", has_avx2, NULL, "PNEN_KERNELS is avx2, which this CPU lacks", FP32_KERNELS(avx2), NULL, NULL},
    {.name = NULL}};

const char *why_no_path(bool bf16) {
    if (!bf16) return "libpnen's kernels need AVX2";
    if (!kernel_paths[0].bf16_conv) return "libpnen was built by a compiler too old for its BF16 kernels";
    return has_avx512_bf16() ? "without AMX, this CPU's BF16 is slower than its FP32"
                             : "libpnen's BF16 kernels need AVX512-BF16 or AMX";
}

bool cpu_was_timed(void) {
    return is_amd() || is_intel();
}
