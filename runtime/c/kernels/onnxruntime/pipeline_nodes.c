/* The operator that runs a pipeline: its stages, and the checks that they fit together. */
#include <stdio.h>

#include "nodes.h"

enum { PROGRAM_STAGE, CONV_STAGE, DEPTHWISE_STAGE };

static bool keeps_size(const conv_layer *l) {
    return l->stride == 1 && l->dilation == 1 && l->top + l->bottom == l->size - 1 &&
           l->left + l->right == l->size - 1 && !l->reads_planes && !l->shuffle && l->spread == 1;
}

/* `*input` is the place of the stage's first constant, and then of the next stage's. */
static op_status read_stage(op_api api, const path_op *op, const void *info, int index, size_t *input,
                            pipeline_stage *stage) {
    char suffix[32];
    int64_t kind, count, read;
    snprintf(suffix, sizeof suffix, "_%d", index);
    TRY(read_suffixed(api, info, "kind", suffix, &kind));
    TRY(read_suffixed(api, info, "reads", suffix, &count));
    REQUIRE(api, kind <= DEPTHWISE_STAGE && count && count <= (kind == PROGRAM_STAGE ? MOST_SOURCES : 2),
            "Pipeline has a bad stage");
    if (kind == PROGRAM_STAGE) {
        TRY(read_program(api, info, *input, &stage->program));
    } else {
        const operator_kind like = kind == CONV_STAGE ? FUSED_CONV : DEPTHWISE_CONV;
        TRY(read_link(api, op->path, like, info, *input, suffix, &stage->conv));
        REQUIRE(api, keeps_size(&stage->conv.layer), "Pipeline's convolutions must keep the size");
    }
    *input += kind == PROGRAM_STAGE ? PROGRAM_INPUTS : LINK_INPUTS;
    for (int i = 0; i < count; i++) {
        snprintf(suffix, sizeof suffix, "_%d_%d", index, i);
        TRY(read_suffixed(api, info, "read", suffix, &read));
        stage->reads[stage->read_count++] = read;
    }
    return NULL;
}

/* A Pipeline's inputs are the constants of each stage in turn, as in that stage's own operator, and then up to 8
 * tensors, as for Pixelwise. Its output is the last stage's result. Its attributes:
 *
 *   stages    Up to 8.
 *   kind_i    Stage i is a Pixelwise (0), a FusedConv (1) or a DepthwiseConv (2).
 *   NAME_i    Each attribute of a convolution. It keeps the size, without dilation, planes, shuffle or spread.
 *   reads_i   How many things stage i reads: a program's tensors, or a convolution's x and any residual.
 *   read_i_j  The j-th of them. A number below `stages` is an earlier stage, and the tensors follow. The x of a filter
 *             larger than 1×1 must be a tensor. */
op_status create_pipeline(node *self, const path_op *op, const void *info) {
    const op_api api = self->api;
    pipeline *p = &self->pipeline;
    int64_t count;
    TRY(read_attributes(api, info, 1, (const char *[]){"stages"}, &count));
    REQUIRE(api, count && count <= MOST_STAGES, "Pipeline has too many stages, or none");
    p->count = count, p->pixelwise = op->path->fp32.pixelwise;
    for (int i = 0; i < count; i++) {
        pipeline_stage *stage = p->stages + i;
        TRY(read_stage(api, op, info, i, &self->constants, stage));
        for (ptrdiff_t j = 0; j < stage->read_count; j++)
            REQUIRE(api, stage->reads[j] >= count || (stage->reads[j] < i && (j || !reads_neighbours(stage))),
                    "Pipeline has a stage that reads what no strip holds");
    }
    return NULL;
}

/* A tensor that the node lacks has no channels. */
static bool stage_fits(const pipeline_job *job, const pipeline_stage *stage) {
    const pipeline *p = job->pipeline;
    pixel_source sources[MOST_SOURCES] = {{0}};
    for (ptrdiff_t i = 0; i < stage->read_count; i++) {
        const ptrdiff_t read = stage->reads[i];
        if (read < p->count)
            sources[i].channels = stage_channels(p->stages + read);
        else if (read < p->count + MOST_TENSORS)
            sources[i] = job->tensors[read - p->count];
        if (!sources[i].channels) return false;
    }
    if (!stage->conv.kernel) return program_reads_within(&stage->program, sources);
    if ((sources[0].pooled || sources[1].pooled) && job->height * job->width > 1) return false;
    const conv_layer *l = &stage->conv.layer;
    return sources[0].channels == l->inputs && (stage->read_count == 1 || sources[1].channels == l->outputs);
}

op_status compute_pipeline(void *kernel, void *context) {
    const node *self = kernel;
    const op_api api = self->api;
    const pipeline *p = &self->pipeline;
    pipeline_job job = {.pipeline = p};
    int64_t size[4] = {[3] = stage_channels(p->stages + p->count - 1)};
    TRY(read_sources(api, context, self->constants, MOST_TENSORS, job.tensors, size));
    job.batch = size[0], job.height = size[1], job.width = size[2];
    for (ptrdiff_t i = 0; i < p->count; i++)
        REQUIRE(api, stage_fits(&job, p->stages + i), "Pipeline's stages and inputs do not fit together");
    TRY(new_output(api, context, size, &job.y));
    return run(api, context, work_on_strips, &job, &job.queue, count_strips(&job));
}
