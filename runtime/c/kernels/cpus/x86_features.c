/* By CPUID itself: `__builtin_cpu_supports` needs the compiler's run-time library, and under zig says no in silence. */
#include "x86_features.h"

#include <cpuid.h>

#include "os.h"

typedef struct {
    unsigned a, b, c, d;
} registers;

/* Zeros for a leaf that the CPU lacks. */
static registers ask(unsigned leaf, unsigned part) {
    registers r = {0, 0, 0, 0};
    __get_cpuid_count(leaf, part, &r.a, &r.b, &r.c, &r.d);
    return r;
}

static bool has_all(unsigned found, unsigned wanted) {
    return (found & wanted) == wanted;
}

/* Which registers the system saves when it switches threads. */
static unsigned saved_state(void) {
    unsigned low = 0, high;
    if (ask(1, 0).c & bit_OSXSAVE) __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}

bool has_avx2(void) {
    const unsigned xmm_and_ymm = 0x6;
    return has_all(saved_state(), xmm_and_ymm) && ask(1, 0).c & bit_FMA && ask(7, 0).b & bit_AVX2;
}

bool has_avx512(void) {
    const unsigned masks_and_zmm = 0xe0;
    return has_avx2() && has_all(saved_state(), masks_and_zmm) && ask(7, 0).b & bit_AVX512F;
}

bool has_avx512_bf16(void) {
    const unsigned bf16 = 1u << 5; /* older compilers have no name for it, nor for AMX's */
    return has_avx512() && ask(7, 0).b & bit_AVX512BW && ask(7, 1).a & bf16;
}

bool has_amx(void) {
    const unsigned bf16_and_tiles = 1u << 22 | 1u << 24;
    return has_avx512_bf16() && has_all(ask(7, 0).d, bf16_and_tiles) && os_permit_amx();
}

bool is_amd(void) {
    return ask(0, 0).b == signature_AMD_ebx;
}

bool is_intel(void) {
    return ask(0, 0).b == signature_INTEL_ebx;
}
