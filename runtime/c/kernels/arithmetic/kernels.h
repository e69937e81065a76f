/* The CPU kernels, free of onnxruntime. Tensors are N×H×W×C floats unless a field says otherwise.
 *
 * A job is cut into blocks. Any number of threads call a kernel's `work` at once, and each takes blocks until none is
 * left. Each kernel is compiled once for each instruction set; `cpus/paths.h` says which of them may be called. */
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

/* What becomes of a convolution's sum s and its residual r. All but the gates are functions of s + r. */
enum {
    LINEAR,
    RELU,
    PRELU,
    SILU,
    GELU,
    MISH,
    GATE,      /* r·sigmoid(s) */
    SPAN_GATE, /* (s + r)·(sigmoid(s) − ½), as in the network SPAN */
    ACTIVATIONS
};

typedef struct {
    ptrdiff_t inputs, outputs, size, stride, dilation, top, left, bottom, right;
    int activation;
    bool reads_planes; /* the input is N×C×H×W */
    ptrdiff_t shuffle; /* above 0: the output is pixel-shuffled by this factor, and is N×C×H×W */
    ptrdiff_t spread;  /* above 1: the outputs are the channels of spread×spread pixels in turn, 16·n for each */
    float *slopes;     /* PReLU's, one for each output and 16 spare; the owner frees it */
    float *packed;     /* from the kernel's `pack`; the owner frees it with `os_free_aligned` */
} conv_layer;

/* Some of a convolution's input channels. Where there are several parts, each has a multiple of 16. */
enum { MOST_PARTS = 8 };

typedef struct {
    const float *x;
    ptrdiff_t channels;
} conv_part;

typedef struct {
    block_queue queue;
    const conv_layer *layer;
    ptrdiff_t batch, height, width, out_height, out_width;
    ptrdiff_t top, left;        /* the zeros around x, which may be some rows of the input, or hold its own border */
    ptrdiff_t x_plane, y_plane; /* the floats from one plane to the next, where there are planes */
    ptrdiff_t part_count;
    conv_part parts[MOST_PARTS]; /* x, which is their concatenation */
    const float *residual;       /* may be NULL */
    float *y;                    /* activation(conv(x) + bias, residual) */
} conv_job;

typedef struct {
    /* Sets `packed` from an outputs×inputs×size×size weight and the bias. False if memory ran out. */
    bool (*pack)(conv_layer *layer, const float *weight, const float *bias);
    ptrdiff_t (*blocks)(const conv_job *job);
    void (*work)(void *job);
    bool (*takes)(const conv_layer *layer); /* NULL if it takes any */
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

/* Some lines of a C×H×W image, times `stretch` plus `shift`, unshuffled by 2 into the first 4·C of UNSHUFFLED channels.
 * Beyond its edges, the image repeats its nearest pixel. */
enum { UNSHUFFLED = 16 };

typedef struct {
    block_queue queue;
    ptrdiff_t channels, height, width;
    ptrdiff_t top, lines, left, columns; /* the part of the result to compute: at least the image's whole width */
    float stretch, shift;
    const float *image;
    float *y;
} unshuffle_job;

typedef struct {
    ptrdiff_t (*blocks)(const unshuffle_job *job);
    void (*work)(void *job);
} unshuffle_kernel;

/* The mean of each factor×factor pixels of some planes, which repeat their last row and column to fill the result. */
typedef struct {
    block_queue queue;
    ptrdiff_t planes, height, width, factor, out_height, out_width;
    const float *x;
    float *y;
} shrink_job;

typedef struct {
    ptrdiff_t (*blocks)(const shrink_job *job);
    void (*work)(void *job);
} shrink_kernel;

/* Each channel's sum over each run of POOLED_PIXELS pixels of each image. There are 16 channels or more. */
enum { POOLED_PIXELS = 1024 };

typedef struct {
    block_queue queue;
    ptrdiff_t batch, pixels, channels;
    const float *x;
    float *sums; /* a row of channels for each block */
} pool_job;

typedef struct {
    ptrdiff_t (*blocks)(const pool_job *job);
    void (*work)(void *job);
} pool_kernel;

/* A short program that runs on each pixel by itself. A step's result has one channel, which broadcasts, or else 16 or
 * more. `a` and `b` are earlier steps, unless the list says otherwise. */
enum { MOST_STEPS = 32, MOST_SOURCES = 8 };
enum {
    STEP_READ, /* the channels of source `a`, from `b` on */
    STEP_COPY,
    STEP_ADD,
    STEP_SUBTRACT,
    STEP_MULTIPLY,
    STEP_DIVIDE,
    STEP_AFFINE, /* the numbers from `b` on are a scale for each channel, then a shift for each */
    STEP_DOT,    /* to one channel; the numbers from `b` on are a weight for each channel, then a bias */
    STEP_ROOT,
    STEP_SIGMOID,
    STEP_RELU,
    STEP_SILU,
    STEP_GELU,
    STEP_KINDS
};

typedef struct {
    ptrdiff_t kind, a, b, channels;
    ptrdiff_t written; /* the first channel of y that the result goes to, or -1 */
} pixel_step;

typedef struct {
    ptrdiff_t count, channels; /* of the steps, and of y */
    pixel_step steps[MOST_STEPS];
    float *numbers; /* the owner frees it */
} pixel_program;

typedef struct {
    const float *x;
    ptrdiff_t channels;
    bool pooled; /* one pixel stands for all those of an image */
} pixel_source;

typedef struct {
    block_queue queue;
    const pixel_program *program;
    ptrdiff_t batch, pixels;
    pixel_source sources[MOST_SOURCES];
    float *y;
} pixelwise_job;

typedef struct {
    ptrdiff_t (*blocks)(const pixelwise_job *job);
    void (*work)(void *job);
} pixelwise_kernel;

/* The passes of a model with memory, all on N×C×H×W planes. `input` is the graph's own: C planes of the frame, then the
 * state: C of the last result, C of the mean, and the mean's weight. It needs no padding: each pass repeats borders. */
enum {
    RECALL_GREYS,   /* input → the mean of the frame's planes, and of the last result's */
    RECALL_HALVE,   /* greys → the same at half the size */
    RECALL_MOVE,    /* greys, and any flow of half the size → the second grey moved along that flow, then the flow */
    RECALL_SOLVE,   /* greys, and what MOVE gave → the flow after one step of Lucas and Kanade */
    RECALL_SMOOTH,  /* flow → its mean over a box */
    RECALL_WARP,    /* input, flow → the memory: the last result and the mean, moved along the flow */
    RECALL_ENTRIES, /* input, memory → what the four entries read, unshuffled by 2 with a border of 1: N×H×W×16·C */
    RECALL_BLEND,   /* input, memory, the exits' C + 3 planes → the next state, at the size of the input */
    RECALL_PASSES
};
enum { MOST_COLOURS = 3, WIDEST_BOX = 15 };

typedef struct {
    const float *x; /* NULL if the pass has no such source */
    ptrdiff_t channels, height, width;
} plane_stack;

typedef struct {
    block_queue queue;
    ptrdiff_t pass, box;
    plane_stack from[3];
    ptrdiff_t batch, channels, height, width; /* of y */
    float *y;
} recall_job;

typedef struct {
    ptrdiff_t (*blocks)(const recall_job *job);
    void (*work)(void *job);
} recall_kernel;

/* The build defines KERNEL_PATH, so that OF_PATH(conv) is conv_avx2, say. */
#define JOINED(kernel, path) kernel##_##path
#define EXPANDED(kernel, path) JOINED(kernel, path)
#define OF_PATH(kernel) EXPANDED(kernel, KERNEL_PATH)
#define DECLARE_KERNELS(path)                                                                                          \
    extern const conv_kernel conv_##path, large_conv_##path, depthwise_##path;                                         \
    extern const attention_kernel attention_##path;                                                                    \
    extern const restore_kernel restore_##path;                                                                        \
    extern const unshuffle_kernel unshuffle_##path;                                                                    \
    extern const pool_kernel pool_##path;                                                                              \
    extern const pixelwise_kernel pixelwise_##path;                                                                    \
    extern const recall_kernel recall_##path;                                                                          \
    extern const shrink_kernel shrink_##path

#endif
