/* The CPU kernels, free of onnxruntime. Tensors are N×H×W×C floats unless a field says otherwise.
 *
 * A job is cut into blocks. Any number of threads call a kernel's `work` at once, and each takes blocks until none is
 * left. Each kernel is compiled once for each instruction set; `paths.h` says which of them may be called. */
#ifndef PNEN_KERNELS_H
#define PNEN_KERNELS_H

#include <stdbool.h>
#include <stddef.h>

enum { MOST_THREADS = 256 };

typedef struct {
    ptrdiff_t next, count;
    bool out_of_memory;
} block_queue;

/* The next block, or -1. */
static inline ptrdiff_t take_block(block_queue *queue) {
    ptrdiff_t block = __atomic_fetch_add(&queue->next, 1, __ATOMIC_RELAXED);
    return block < queue->count ? block : -1;
}

enum { LINEAR, RELU, PRELU, SILU, GELU, ACTIVATIONS };

typedef struct {
    ptrdiff_t inputs, outputs, size, stride, dilation, top, left, bottom, right;
    int activation;
    bool reads_planes; /* the input is N×C×H×W */
    ptrdiff_t shuffle; /* above 0: the output is pixel-shuffled by this factor, and is N×C×H×W */
    ptrdiff_t spread;  /* above 1: the outputs are the channels of spread×spread pixels in turn, 16·n for each */
    float *slopes;     /* PReLU's, one for each output and 16 spare; the owner frees it */
    float *packed;     /* from the kernel's `pack`; the owner frees it */
} conv_layer;

typedef struct {
    block_queue queue;
    const conv_layer *layer;
    ptrdiff_t batch, height, width, out_height, out_width;
    ptrdiff_t top;              /* the rows of zeros above x, which may be only some rows of the layer's input */
    ptrdiff_t x_plane, y_plane; /* the floats from one plane to the next, where there are planes */
    const float *x, *residual;  /* the residual may be NULL */
    float *y;                   /* activation(conv(x) + bias + residual) */
} conv_job;

typedef struct {
    /* Sets `packed` from an outputs×inputs×size×size weight and the bias. False if memory ran out. */
    bool (*pack)(conv_layer *layer, const float *weight, const float *bias);
    ptrdiff_t (*blocks)(const conv_job *job);
    void (*work)(void *job);
} conv_kernel;

enum { MAX_LEVELS = 4 };

typedef struct {
    block_queue queue;
    ptrdiff_t batch, height, width, key_width, value_width;
    ptrdiff_t window, stride; /* as in pnen_training.models.windows; 0 for global attention */
    ptrdiff_t levels, scales[MAX_LEVELS];
    const float *queries[MAX_LEVELS], *keys[MAX_LEVELS], *values[MAX_LEVELS];
    float *y; /* N×H×W×(levels·value_width) */
} attention_job;

typedef struct {
    ptrdiff_t (*blocks)(const attention_job *job);
    void (*work)(void *job);
} attention_kernel;

/* y = image + sigmoid(gate)·(mean of BLUR×BLUR pixels − image) + scale·residual, all N×C×H×W. */
enum { BLUR = 5 };

typedef struct {
    block_queue queue;
    ptrdiff_t batch, channels, height, width;
    ptrdiff_t top, lines;                  /* the rows to compute */
    ptrdiff_t changes_line, changes_plane; /* the floats from one to the next */
    float scale;
    const float *image,
        *changes; /* the changes start at `top`, and have one more plane: the residual's, then the gate */
    float *y;
} restore_job;

typedef struct {
    ptrdiff_t (*blocks)(const restore_job *job);
    void (*work)(void *job);
} restore_kernel;

extern const restore_kernel restore_avx2, restore_avx512;
extern const conv_kernel conv_avx2, conv_avx512, conv_avx512bf16, conv_amx;
extern const attention_kernel attention_avx2, attention_avx512, attention_avx512bf16, attention_amx;

#endif
