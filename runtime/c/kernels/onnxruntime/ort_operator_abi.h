/* The part of onnxruntime's C API that a custom operator uses, as of API version 17. Its wheels ship no header.
 * The API is one append-only table of function pointers; the numbers are positions in it. */
#ifndef PNEN_ORT_OPERATOR_ABI_H
#define PNEN_ORT_OPERATOR_ABI_H

#include <stddef.h>
#include <stdint.h>

enum { OP_API_VERSION = 17, OP_FAIL = 1, OP_INVALID_ARGUMENT = 2, OP_FLOAT = 1 };
enum { OP_REQUIRED, OP_OPTIONAL, OP_VARIADIC };

typedef void (*const *op_api)(void);
typedef void *op_status; /* NULL on success */

typedef struct {
    op_api (*get_api)(uint32_t version);
} op_api_base;

#define OP_ENTRY(api, index, result, ...) ((result (*)(__VA_ARGS__))(api)[index])
#define CreateStatus(api) OP_ENTRY(api, 0, op_status, int, const char *)
#define CreateCustomOpDomain(api) OP_ENTRY(api, 26, op_status, const char *, void **)
#define CustomOpDomain_Add(api) OP_ENTRY(api, 27, op_status, void *, const void *)
#define AddCustomOpDomain(api) OP_ENTRY(api, 28, op_status, void *, void *)
#define GetTensorMutableData(api) OP_ENTRY(api, 51, op_status, const void *, void **)
#define GetDimensionsCount(api) OP_ENTRY(api, 61, op_status, const void *, size_t *)
#define GetDimensions(api) OP_ENTRY(api, 62, op_status, const void *, int64_t *, size_t)
#define GetTensorTypeAndShape(api) OP_ENTRY(api, 65, op_status, const void *, void **)
#define KernelInfoGetAttribute_int64(api) OP_ENTRY(api, 86, op_status, const void *, const char *, int64_t *)
#define KernelContext_GetInputCount(api) OP_ENTRY(api, 88, op_status, const void *, size_t *)
#define KernelContext_GetInput(api) OP_ENTRY(api, 90, op_status, const void *, size_t, const void **)
#define KernelContext_GetOutput(api) OP_ENTRY(api, 91, op_status, void *, size_t, const int64_t *, size_t, void **)
#define ReleaseStatus(api) OP_ENTRY(api, 93, void, op_status)
#define ReleaseTensorTypeAndShapeInfo(api) OP_ENTRY(api, 99, void, void *)
#define ReleaseCustomOpDomain(api) OP_ENTRY(api, 101, void, void *)
#define GetSessionConfigEntry(api) OP_ENTRY(api, 238, op_status, const void *, const char *, char *, size_t *)
#define KernelInfoGetConstantInput_tensor(api) OP_ENTRY(api, 249, op_status, const void *, size_t, int *, const void **)
#define KernelContext_ParallelFor(api)                                                                                 \
    OP_ENTRY(api, 274, op_status, const void *, void (*)(void *, size_t), size_t, size_t, void *)

/* OrtCustomOp */
typedef struct custom_op custom_op;
struct custom_op {
    uint32_t version;
    void (*create_without_status)(void);
    const char *(*name)(const custom_op *);
    const char *(*provider)(const custom_op *);
    int (*input_type)(const custom_op *, size_t);
    size_t (*input_count)(const custom_op *);
    int (*output_type)(const custom_op *, size_t);
    size_t (*output_count)(const custom_op *);
    void (*compute_without_status)(void);
    void (*destroy)(void *kernel);
    int (*input_kind)(const custom_op *, size_t);
    int (*output_kind)(const custom_op *, size_t);
    int (*input_memory)(const custom_op *, size_t);
    int (*least_variadic_inputs)(const custom_op *);
    int (*variadic_inputs_alike)(const custom_op *);
    int (*least_variadic_outputs)(const custom_op *);
    int (*variadic_outputs_alike)(const custom_op *);
    op_status (*create)(const custom_op *, op_api, const void *info, void **kernel);
    op_status (*compute)(void *kernel, void *context);
    void (*infer_output_shape)(void);
    int (*first_opset)(const custom_op *);
    int (*last_opset)(const custom_op *);
};

#endif
