#include "hardware.h"

#ifdef __x86_64__
#include <cpuid.h>

enum { AVX_VNNI = 1 << 4, AVX512_BF16 = 1 << 5, AMX_TILE = 1 << 24 }; /* older compilers have no names for these */

static bool has_newer(unsigned feature) {
    unsigned features, unused;
    return __get_cpuid_count(7, 1, &features, &unused, &unused, &unused) && features & feature;
}

bool cpu_has_bf16(void) {
    return __builtin_cpu_supports("avx512f") && has_newer(AVX512_BF16); /* every CPU with AMX has this too */
}

bool cpu_has_vnni(void) {
    return __builtin_cpu_supports("avx512vnni") || has_newer(AVX_VNNI);
}

bool cpu_has_sha(void) {
    unsigned features, unused;
    return __get_cpuid_count(7, 0, &unused, &features, &unused, &unused) && features & bit_SHA;
}

bool cpu_has_amx(void) {
    unsigned features, unused;
    return __get_cpuid_count(7, 0, &unused, &unused, &unused, &features) && features & AMX_TILE;
}
#else
bool cpu_has_sha(void) {
    return false;
}
bool cpu_has_amx(void) {
    return false;
}
bool cpu_has_bf16(void) {
    return false;
}
bool cpu_has_vnni(void) {
    return false;
}
#endif
