#include "paths.h"

#include <stdlib.h>
#include <string.h>

#include "cpu_features.h"
#include "operators.h"

const kernel_path kernel_paths[PATHS] = {
    [AVX2] = {"avx2", &conv_avx2, &conv_avx2, &attention_avx2, &restore_avx2},
    [AVX512] = {"avx512", &conv_avx512, &conv_avx512, &attention_avx512, &restore_avx512},
#ifndef WITHOUT_BF16
    [AVX512BF16] = {"avx512bf16", &conv_avx512bf16, &conv_avx512, &attention_avx512bf16, &restore_avx512},
    [AMX] = {"amx", &conv_amx, &conv_avx512, &attention_amx, &restore_avx512},
#endif
};

static int answer(int code, const char *reason, const char **text) {
    *text = code < 0 ? reason : kernel_paths[code].name;
    return code;
}

static int choose_bf16(const char *forced, const char **text) {
    if (!kernel_paths[AMX].name)
        return answer(KERNELS_ABSENT, "libpnen was built by a compiler too old for its BF16 kernels", text);
    if (!strcmp(forced, "amx"))
        return answer(has_amx() ? AMX : KERNELS_MISCONFIGURED,
                      "PNEN_KERNELS is amx, which needs a CPU with AMX and Linux 5.16", text);
    if (!strcmp(forced, "avx512bf16"))
        return answer(has_avx512_bf16() ? AVX512BF16 : KERNELS_MISCONFIGURED,
                      "PNEN_KERNELS is avx512bf16, which this CPU lacks", text);
    if (strcmp(forced, "auto")) return answer(KERNELS_ABSENT, "PNEN_KERNELS names a path in FP32", text);
    if (!has_avx512_bf16()) return answer(KERNELS_ABSENT, "libpnen's BF16 kernels need AVX512-BF16 or AMX", text);
    if (is_amd()) return answer(AVX512BF16, NULL, text);
    return answer(has_amx() ? AMX : KERNELS_ABSENT, "without AMX, this CPU's BF16 is slower than its FP32", text);
}

int choose_path(bool bf16, const char **text) {
    const char *forced = getenv("PNEN_KERNELS");
    if (!forced || !*forced) forced = "auto";
    if (!strcmp(forced, "off")) return answer(KERNELS_ABSENT, "PNEN_KERNELS turns libpnen's kernels off", text);
    const bool avx2 = !strcmp(forced, "avx2"), avx512 = !strcmp(forced, "avx512");
    if (!avx2 && !avx512 && strcmp(forced, "auto") && strcmp(forced, "avx512bf16") && strcmp(forced, "amx"))
        return answer(KERNELS_MISCONFIGURED, "PNEN_KERNELS must be auto, avx2, avx512, avx512bf16, amx or off", text);
    if (bf16) return choose_bf16(forced, text);
    if (avx512 || (!avx2 && has_avx512()))
        return answer(has_avx512() ? AVX512 : KERNELS_MISCONFIGURED, "PNEN_KERNELS is avx512, which this CPU lacks",
                      text);
    return answer(has_avx2() ? AVX2 : KERNELS_ABSENT, "libpnen's kernels need AVX2", text);
}
