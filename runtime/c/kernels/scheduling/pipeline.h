/* Convolutions and programs on a strip of the image at a time, so that their inner results never leave the cache.
 * No stage looks beyond its own pixel in another's result, so strips need nothing of each other. */
#ifndef PNEN_PIPELINE_H
#define PNEN_PIPELINE_H

#include "chain.h"

enum { MOST_STAGES = 8, MOST_TENSORS = 8 };

typedef struct {
    chain_link conv; /* it keeps the size, and has no kernel if the stage is a program */
    pixel_program program;
    /* A convolution's x and any residual, or a program's sources. Below the pipeline's count, each is an earlier stage;
     * from there on, a tensor. Only a tensor can be the x of a filter larger than 1×1. */
    ptrdiff_t read_count, reads[MOST_SOURCES];
} pipeline_stage;

typedef struct {
    ptrdiff_t count;
    pipeline_stage stages[MOST_STAGES];
    const pixelwise_kernel *pixelwise;
} pipeline;

typedef struct {
    block_queue queue;
    const pipeline *pipeline;
    ptrdiff_t batch, height, width;
    pixel_source tensors[MOST_TENSORS];
    float *y; /* the last stage's result */
} pipeline_job;

static inline ptrdiff_t stage_channels(const pipeline_stage *stage) {
    return stage->conv.kernel ? stage->conv.layer.outputs : stage->program.channels;
}

static inline bool reads_neighbours(const pipeline_stage *stage) {
    return stage->conv.kernel && stage->conv.layer.size > 1;
}

/* As a kernel's `blocks` and `work`. */
ptrdiff_t count_strips(const pipeline_job *job);
void work_on_strips(void *job);

#endif
