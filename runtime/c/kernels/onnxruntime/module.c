/* libpnen_ops: the operators under the name that onnxruntime looks for, which libpnen itself may not export. */
#include <stdlib.h>
#include <string.h>

#include "operators.h"
#include "ort_operator_abi.h"
#include "os.h"

OS_EXPORTED void *RegisterCustomOps(void *session_options, const void *api_base);
/* A host that runs them in BF16 calls this before each run. */
OS_EXPORTED void pnen_ops_expect(const float *planes, size_t count, size_t height, size_t width);
/* pnen_kernels_probe, for a host that asks first whether they run here. */
OS_EXPORTED int pnen_ops_probe(bool bf16, const char **text);

enum { ENTRY = 8 };

/* Leaves `text` as it is if there is no such entry. */
static void read_entry(op_api api, const void *session_options, const char *key, char text[ENTRY]) {
    size_t size = ENTRY;
    const op_status unset = api ? GetSessionConfigEntry(api)(session_options, key, text, &size) : NULL;
    if (unset) ReleaseStatus(api)(unset);
}

void *RegisterCustomOps(void *session_options, const void *api_base) {
    const op_api api = ((const op_api_base *)api_base)->get_api(OP_API_VERSION);
    char precision[ENTRY] = "", threads[ENTRY] = "";
    read_entry(api, session_options, "pnen.precision", precision);
    read_entry(api, session_options, "pnen.threads", threads);
    const int count = atoi(threads) > 0 ? atoi(threads) : os_usable_cores();
    return pnen_kernels_register(session_options, api_base, !strcmp(precision, "bf16"), count);
}

void pnen_ops_expect(const float *planes, size_t count, size_t height, size_t width) {
    pnen_kernels_expect(planes, count, height, width);
}

int pnen_ops_probe(bool bf16, const char **text) {
    return pnen_kernels_probe(bf16, text);
}
