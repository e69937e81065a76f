/* What every operator needs of onnxruntime: tensors, attributes, errors and threads. */
#ifndef PNEN_ORT_TENSORS_H
#define PNEN_ORT_TENSORS_H

#include <stdio.h>

#include "arithmetic/kernels.h"
#include "ort_operator_abi.h"
#include "scheduling/task.h"

#define TRY(call)                                                                                                      \
    do {                                                                                                               \
        const op_status failed = (call);                                                                               \
        if (failed) return failed;                                                                                     \
    } while (0)
#define REQUIRE(api, condition, message)                                                                               \
    TRY((condition) ? NULL : CreateStatus(api)(OP_INVALID_ARGUMENT, "pnen: " message))

enum { LARGEST_ATTRIBUTE = 4096 };

typedef struct {
    float *data;
    int64_t size[4]; /* 1 beyond the rank */
} tensor;

static inline op_status read_tensor(op_api api, const void *value, size_t rank, tensor *t) {
    void *shape, *data;
    size_t found = 0;
    *t = (tensor){NULL, {1, 1, 1, 1}};
    REQUIRE(api, value, "an input is missing");
    TRY(GetTensorTypeAndShape(api)(value, &shape));
    op_status status = GetDimensionsCount(api)(shape, &found);
    if (!status && found == rank) status = GetDimensions(api)(shape, t->size, rank);
    ReleaseTensorTypeAndShapeInfo(api)(shape);
    TRY(status);
    REQUIRE(api, found == rank && t->size[0] && t->size[1] && t->size[2] && t->size[3],
            "an input is empty or has the wrong rank");
    TRY(GetTensorMutableData(api)(value, &data));
    t->data = data;
    return NULL;
}

static inline op_status read_input(op_api api, const void *context, size_t index, tensor *t) {
    const void *value = NULL;
    TRY(KernelContext_GetInput(api)(context, index, &value));
    return read_tensor(api, value, 4, t);
}

static inline op_status read_constant(op_api api, const void *info, size_t index, size_t rank, tensor *t) {
    const void *value = NULL;
    int constant = 0;
    TRY(KernelInfoGetConstantInput_tensor(api)(info, index, &constant, &value));
    REQUIRE(api, constant, "weights must be constant");
    return read_tensor(api, value, rank, t);
}

static inline op_status read_attributes(op_api api, const void *info, size_t count, const char *const names[],
                                        int64_t values[]) {
    for (size_t i = 0; i < count; i++) {
        TRY(KernelInfoGetAttribute_int64(api)(info, names[i], &values[i]));
        REQUIRE(api, values[i] >= 0 && values[i] <= LARGEST_ATTRIBUTE, "an attribute is out of range");
    }
    return NULL;
}

static inline op_status read_suffixed(op_api api, const void *info, const char *name, const char *suffix,
                                      int64_t *value) {
    char whole[64];
    snprintf(whole, sizeof whole, "%s%s", name, suffix);
    return read_attributes(api, info, 1, (const char *[]){whole}, value);
}

/* For an attribute that stored graphs may lack. Then `*value` stays as it is. */
static inline op_status read_optional(op_api api, const void *info, const char *name, int64_t *value) {
    int64_t found;
    const op_status absent = KernelInfoGetAttribute_int64(api)(info, name, &found);
    if (absent) ReleaseStatus(api)(absent);
    return absent ? NULL : read_attributes(api, info, 1, &name, value);
}

static inline op_status new_output(op_api api, void *context, const int64_t size[4], float **floats) {
    void *value, *data;
    TRY(KernelContext_GetOutput(api)(context, 0, size, 4, &value));
    TRY(GetTensorMutableData(api)(value, &data));
    *floats = data;
    return NULL;
}

static inline bool has_size(const tensor *t, int64_t n, int64_t height, int64_t width, int64_t channels) {
    return t->size[0] == n && t->size[1] == height && t->size[2] == width && t->size[3] == channels;
}

/* onnxruntime does not say how many threads it has. Those that join after the last block return at once. */
static inline op_status on_threads(op_api api, const void *context, void (*work)(void *), void *job, ptrdiff_t blocks) {
    task t = start_task(work, job);
    return KernelContext_ParallelFor(api)(context, join_task, blocks < MOST_THREADS ? (size_t)blocks : MOST_THREADS, 0,
                                          &t);
}

static inline op_status out_of_memory(op_api api) {
    return CreateStatus(api)(OP_FAIL, "pnen: out of memory");
}

static inline op_status run(op_api api, const void *context, void (*work)(void *), void *job, block_queue *queue,
                            ptrdiff_t blocks) {
    queue->count = blocks;
    TRY(on_threads(api, context, work, job, blocks));
    return queue->out_of_memory ? out_of_memory(api) : NULL;
}

#endif
