/* onnxruntime, loaded once for the life of the process. */
#pragma once

#include "base/error.h"
#include "base/files.h"
#include "ort_abi.h"

typedef struct {
#define DECLARE(position, result, name, parameters) result(*name) parameters;
    ORT_ENTRIES(DECLARE)
#undef DECLARE
    const OrtApiBase *base;
    const char *version;
    int minor; /* of that version */
    OrtEnv *env;
    OrtMemory *cpu_memory;
    Path folder;   /* of the library */
    Path packages; /* site-packages, if the library is a wheel's */
} Onnxruntime;

/* Valid, and constant, once load_onnxruntime has succeeded. */
extern Onnxruntime ort;

pnen_status load_onnxruntime(void);

/* Whether this build of onnxruntime has the provider, by its full name. */
bool has_provider(const char *name);

/* Take over the result of a call: free it, and make its message ours. */
pnen_status checked(OrtStatus *result);

/* The first error that onnxruntime logged on this thread since the last call of this, or the empty string.
 * TensorRT's reasons, and the name of a missing CUDA library, go only to the log. */
Path take_logged_error(void);
