/* BF16's error grows with the contrast between neighbouring pixels, and shows on dithering and line art. On such a
 * picture each node hands its work to a twin in FP32, which is only made then, so that photos pay nothing for it. */
#include <stdlib.h>

#include "nodes.h"
#include "operators.h"
#include "os.h"

enum { SAMPLED_LINES = 32, LINKS = MOST_LINKS + MOST_STAGES };

static _Thread_local double contrast; /* onnxruntime computes the nodes on the thread that asks for the run */

/* The mean squared step to the next pixel, across and down, as in pnen_calibration/samples.py. */
static double contrast_of(const float *plane, size_t height, size_t width) {
    const size_t stride = height / SAMPLED_LINES + 1;
    double sum = 0, steps = 0;
    for (size_t y = 0, i = 0; y < height; y += stride + i++ % 2) { /* uneven, so that no pattern hides between them */
        const float *line = plane + y * width, *below = y + 1 < height ? line + width : line;
        float squares = 0;
        for (size_t x = 0; x < width; x++) {
            const float across = line[x] - line[x + 1 < width ? x + 1 : x], down = line[x] - below[x];
            squares += across * across + down * down;
        }
        sum += squares, steps += 2 * (double)width;
    }
    return sum / steps;
}

void pnen_kernels_expect(const float *planes, size_t count, size_t height, size_t width) {
    contrast = 0;
    for (size_t i = 0; i < count; i++) {
        const double found = contrast_of(planes + i * height * width, height, width);
        if (found > contrast) contrast = found;
    }
}

static chain_link *link_of(node *self, int i) {
    return i < MOST_LINKS ? self->chain.links + i : &self->pipeline.stages[i - MOST_LINKS].conv;
}

static void free_links(node *self) {
    for (int i = 0; i < LINKS; i++) {
        os_free_aligned(link_of(self, i)->layer.packed);
        free(link_of(self, i)->layer.slopes);
    }
}

/* It has its own packed layers, and shares the programs. NULL without the memory. */
static node *new_twin(const node *self) {
    node *twin = malloc(sizeof *twin);
    if (!twin) return NULL;
    *twin = *self;
    if (twin->attention) twin->attention = self->op->path->fp32.attention;
    bool packed = true;
    for (int i = 0; i < LINKS; i++) {
        chain_link *link = link_of(twin, i);
        link->kernel = link->source.fp32, link->layer.packed = NULL, link->layer.slopes = NULL;
        packed = packed && (!link->kernel || pack_link(link));
    }
    if (packed) return twin;
    free_links(twin), free(twin);
    return NULL;
}

op_status node_for_picture(node *self, node **chosen) {
    static OsLock lock = OS_LOCK_INIT;
    *chosen = self;
    if (!self->op->path->bf16_conv || 1000 * contrast <= (double)self->most_contrast) return NULL;
    os_lock(&lock);
    *chosen = self->twin = self->twin ? self->twin : new_twin(self);
    os_unlock(&lock);
    return *chosen ? NULL : out_of_memory(self->api);
}

void free_node(node *self) {
    if (!self) return;
    if (self->twin) free_links(self->twin), free(self->twin);
    free_links(self);
    for (int i = 0; i < MOST_STAGES; i++) free(self->pipeline.stages[i].program.numbers);
    free(self->program.numbers);
    free(self);
}
