/* With intrinsics.h, AVX2 is enough for every path. */
#include "cpus/x86_features.h"

bool has_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

bool has_avx512(void) {
    return has_avx2();
}

bool has_avx512_bf16(void) {
    return has_avx2();
}

bool is_amd(void) {
    return false;
}

bool is_intel(void) {
    return true;
}

bool has_amx(void) {
    return has_avx2();
}
