/* Several convolutions in a row, a few lines at a time, so that the features between them never leave the cache. */
#ifndef PNEN_CHAIN_H
#define PNEN_CHAIN_H

#include <pthread.h>

#include "kernels.h"

enum { MOST_LINKS = 8, MOST_BANDS = 256, FOLDED = 16 };
enum { NO_SKIP, SKIP_ONE, SKIP_TWO, SKIPS }; /* a residual is the layer's own input, or that of the layer before */

typedef struct {
    conv_layer layer;
    const conv_kernel *kernel;
    ptrdiff_t skip;
} chain_link;

/* Every layer but the first is 3×3 and keeps the size. Only the first may spread, by 2, and only the last shuffle. */
typedef struct {
    ptrdiff_t count;
    chain_link links[MOST_LINKS];
    /* Above 0, x is an N×C×H×W image. It is padded to a multiple of this with its last pixels, stretched, and
     * unshuffled by 2 into the first 4·C of FOLDED channels. The first layer then keeps the size too. */
    ptrdiff_t fold;
    float stretch, shift;
    /* If set, the last layer gives this kernel's changes, and y has the size of the image, which may be smaller. */
    const restore_kernel *restore;
    float scale;
} conv_chain;

/* The turns that a thread has yet to take. */
typedef struct {
    ptrdiff_t next, end;
} band;

typedef struct {
    block_queue queue;
    const conv_chain *chain;
    ptrdiff_t batch, x_height, x_width, x_channels;
    ptrdiff_t height, width; /* of the first layer's result, after any spread */
    ptrdiff_t image_height, image_width;
    const float *x, *residual, *image; /* the residual is the first layer's, and may be NULL */
    float *y;
    pthread_mutex_t lock;
    ptrdiff_t threads;
    band bands[MOST_BANDS];
} chain_job;

/* As a kernel's. At most MOST_BANDS threads may call `chain_work`. */
ptrdiff_t chain_turns(const chain_job *job);
void chain_work(void *job);

#endif
