/* The kernels as onnxruntime operators in the domain "pnen". `docs/formats.md` defines them. */
#ifndef PNEN_OPERATORS_H
#define PNEN_OPERATORS_H

#include <stdbool.h>
#include <stddef.h>

enum { KERNELS_USABLE = 0, KERNELS_ABSENT = -1, KERNELS_MISCONFIGURED = -2 };

/* Whether they run here in FP32 or BF16. `*text` names their instruction set, or else says why not. */
int pnen_kernels_probe(bool bf16, const char **text);

/* Whether nobody has timed them on this kind of CPU, and the user has not chosen a path. */
bool pnen_kernels_must_race(void);

/* Adds them to an OrtSessionOptions, given the OrtApiBase. Returns an OrtStatus, or NULL on success. `threads` is
 * how many the session will have, which onnxruntime does not tell an operator; only the speed depends on it. */
void *pnen_kernels_register(void *session_options, const void *api_base, bool bf16, int threads);

/* Shows them the planes that this thread's next run is on. Too much fine contrast there turns BF16 off. */
void pnen_kernels_expect(const float *planes, size_t count, size_t height, size_t width);

#endif
