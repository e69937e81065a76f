/* Several convolutions in a row, a few lines at a time, so that the features between them never leave the cache. */
#ifndef PNEN_CHAIN_H
#define PNEN_CHAIN_H

#include "arithmetic/kernels.h"

/* Longer chains gain nothing, and each thread would compute more lines again. Also, no layer may lag by over a tile. */
enum { MOST_LINKS = 4 };
enum { WINDOW_REACH = 2 }; /* the longest skip whose lines a window still holds */

/* A layer's constants as the graph has them, and the kernel that it would get in FP32. */
typedef struct {
    const float *weight, *bias, *slopes;
    ptrdiff_t length; /* of one output's weights */
    const conv_kernel *fp32;
} link_source;

typedef struct {
    conv_layer layer;
    const conv_kernel *kernel;
    link_source source;
    ptrdiff_t skip; /* 0 for no residual; 1 if it is the layer's own input, 2 if that of the layer before, and so on */
} chain_link;

/* None is dilated, and all but the first are 3×3 and keep the size. Only the first may spread, by 2, and only the last
 * shuffle. */
typedef struct {
    ptrdiff_t count;
    chain_link links[MOST_LINKS];
    /* Above 0, x is an N×C×H×W image. It is padded to a multiple of this with its last pixels, stretched, and
     * unshuffled by 2 into the first 4·C of UNSHUFFLED channels. The first layer then keeps the size too. */
    ptrdiff_t image_multiple;
    const unshuffle_kernel *unshuffle;
    bool repeats; /* after the unshuffle, the first layer's border is the image's nearest pixel, rather than zeros */
    float stretch, shift;
    /* If set, the last layer gives this kernel's changes, and y has the size of the image, which may be smaller. */
    const restore_kernel *restore;
    float scale;
} conv_chain;

typedef struct {
    const conv_chain *chain;
    ptrdiff_t batch, x_height, x_width, x_channels;
    ptrdiff_t height, width; /* of the first layer's result, after any spread */
    ptrdiff_t image_height, image_width;
    const float *x, *residual, *image; /* the residual is the first layer's, and may be NULL */
    float *y;
    bool out_of_memory;
} chain_job;

typedef struct {
    /* Calls `work` on as many threads as are free, but at most `blocks` and MOST_THREADS times, and waits. */
    void (*run)(void *context, void (*work)(void *job), void *job, ptrdiff_t blocks);
    void *context;
    ptrdiff_t threads;
} thread_team;

void run_chain(chain_job *job, const thread_team *team);

#endif
