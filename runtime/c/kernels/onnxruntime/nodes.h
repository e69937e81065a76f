/* What the files that implement the operators share. */
#ifndef PNEN_NODES_H
#define PNEN_NODES_H

#include "cpus/paths.h"
#include "ort_tensors.h"
#include "scheduling/chain.h"

typedef enum {
    CONV,
    FUSED_CONV,
    JOINED_CONV,
    DEPTHWISE_CONV,
    CHAIN,
    EDGE_CHAIN,
    ATTENTION,
    RESTORE,
    SHRINK,
    POOL,
    PIXELWISE,
    OPERATORS
} operator_kind;

/* onnxruntime hands back the `custom_op` that it was given, so the path can follow it. */
typedef struct {
    custom_op op;
    const kernel_path *path;
    int threads;
    operator_kind kind;
} path_op;

/* One node of a graph. A single convolution or a gated exit uses only its part of the chain. */
typedef struct {
    op_api api;
    conv_chain chain;
    size_t residual; /* its place among the inputs */
    ptrdiff_t parts; /* of a convolution's input */
    int threads;
    const attention_kernel *attention;
    ptrdiff_t queries, window, stride;
    const shrink_kernel *shrink;
    ptrdiff_t factor, multiple;
    const pool_kernel *pool;
    bool mean;
    const pixelwise_kernel *pixelwise;
    pixel_program program;
} node;

op_status create_conv(node *self, const path_op *op, const void *info);
op_status compute_conv(void *self, void *context);
op_status create_chain(node *self, const path_op *op, const void *info);
op_status compute_chain(void *self, void *context);
op_status create_pool(node *self, const path_op *op, const void *info);
op_status compute_pool(void *self, void *context);
op_status create_pixelwise(node *self, const path_op *op, const void *info);
op_status compute_pixelwise(void *self, void *context);

#endif
