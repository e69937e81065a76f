/* Stands in for operators.c on processors that have no kernels. */
#include <stddef.h>

#include "operators.h"

int pnen_kernels_probe(bool bf16, const char **text) {
    (void)bf16;
    *text = "libpnen's kernels need an x86-64 CPU";
    return KERNELS_ABSENT;
}

void *pnen_kernels_register(void *session_options, const void *api_base, bool bf16, int threads) {
    (void)session_options, (void)api_base, (void)bf16, (void)threads;
    return NULL;
}
