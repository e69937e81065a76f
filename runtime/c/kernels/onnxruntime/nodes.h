/* What the files that implement the operators share. */
#ifndef PNEN_NODES_H
#define PNEN_NODES_H

#include "cpus/paths.h"
#include "ort_tensors.h"
#include "scheduling/pipeline.h"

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
    PIPELINE,
    RECALL,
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
typedef struct node {
    op_api api;
    const path_op *op;
    int64_t most_contrast; /* of a picture that may run in BF16, in thousandths */
    struct node *twin;     /* the same in FP32, once a picture has needed it */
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
    ptrdiff_t pass, size; /* of a Recall */
    pipeline pipeline;
    size_t constants; /* the inputs before a pipeline's tensors */
} node;

enum { LINK_INPUTS = 3 };    /* a weight, a bias and slopes */
enum { PROGRAM_INPUTS = 2 }; /* the steps and the numbers */

/* A layer as an operator of that kind has it. Its weight is input `first`, and its attributes' names end in `suffix`,
 * which is empty unless the layer runs a few lines at a time. */
op_status read_link(op_api api, const kernel_path *path, operator_kind kind, const void *info, size_t first,
                    const char *suffix, chain_link *link);
/* Gives the layer its own copies of the constants, in the order of its kernel. False without the memory. */
bool pack_link(chain_link *link);
/* Its steps are input `first`. */
op_status read_program(op_api api, const void *info, size_t first, pixel_program *program);
/* The inputs from `first` on, which are pooled or else of one size. That becomes the N, H and W of `size`. */
op_status read_sources(op_api api, void *context, size_t first, size_t most, pixel_source sources[], int64_t size[3]);
bool program_reads_within(const pixel_program *program, const pixel_source sources[MOST_SOURCES]);

/* `*chosen` is `self`, or its twin in FP32 if this thread's picture has too much contrast. */
op_status node_for_picture(node *self, node **chosen);
void free_node(node *self);

op_status create_conv(node *self, const path_op *op, const void *info);
op_status compute_conv(void *self, void *context);
op_status create_chain(node *self, const path_op *op, const void *info);
op_status compute_chain(void *self, void *context);
op_status create_pool(node *self, const path_op *op, const void *info);
op_status compute_pool(void *self, void *context);
op_status create_pixelwise(node *self, const path_op *op, const void *info);
op_status compute_pixelwise(void *self, void *context);
op_status create_pipeline(node *self, const path_op *op, const void *info);
op_status compute_pipeline(void *self, void *context);
op_status create_recall(node *self, const path_op *op, const void *info);
op_status compute_recall(void *self, void *context);

#endif
