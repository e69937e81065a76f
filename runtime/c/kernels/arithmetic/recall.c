/* What a model with memory does around its U: the flow, the entries' inputs, and the gates at the exit. */
#include "flow.h"

enum { RUN = 32 };                                                      /* pixels */
enum { BAND = 48 };                                                     /* the lines of a block */
enum { ENTRIES = 4, ROWS_OF_SCRATCH = 2 * ENTRIES * MOST_COLOURS + 1 }; /* which is more than the blend needs */
static const float MEAN_TRUST = 4, MEAN_WARINESS = 200;                 /* as in pnen_training/models/memory.py */

/* 1 if there was a last frame, and else 0. */
INLINE vec known_by(vec weight) {
    return at_most((vec){0} + 1, at_least((vec){0}, 2 * weight));
}

/* Line `y` of the result holds the image's lines 2y − 2 and 2y − 1. */
static void entries_line(const recall_job *job, ptrdiff_t y, float *rows) {
    const plane_stack *input = job->from, *memory = job->from + 1;
    const ptrdiff_t colours = memory->channels / 2, width = memory->width, stride = row_stride(width);
    for (ptrdiff_t i = 0; i < 2; i++) {
        float *weight = rows + 2 * ENTRIES * colours * stride;
        copy_line(input, 3 * colours, 2 * y - 2 + i, width, weight);
        for (ptrdiff_t c = 0; c < colours; c++) {
            float *frame = rows + (2 * c + i) * stride, *change = frame + 2 * colours * stride;
            float *last = change + 2 * colours * stride, *detail = last + 2 * colours * stride;
            copy_line(input, c, 2 * y - 2 + i, width, frame);
            copy_line(memory, c, 2 * y - 2 + i, width, last);
            copy_line(memory, colours + c, 2 * y - 2 + i, width, detail);
            for (ptrdiff_t x = -LANES; x < width + 2; x += LANES) {
                const vec known = known_by(VEC(weight + x));
                VEC(change + x) = known * (VEC(last + x) - VEC(frame + x));
                VEC(detail + x) = VEC(weight + x) * (VEC(detail + x) - VEC(last + x));
                VEC(last + x) = known * (VEC(last + x) - 0.5f);
                VEC(frame + x) -= 0.5f;
            }
        }
    }
    float *out = job->y + y * job->width * job->channels;
    for (ptrdiff_t first = 0; first < job->width; first += RUN) { /* a run's pixels stay in the L1 cache */
        const ptrdiff_t count = smaller(RUN, job->width - first);
        for (ptrdiff_t plane = 0; plane < ENTRIES * colours; plane++) {
            const float *upper = rows + 2 * plane * stride + 2 * first - 2, *lower = upper + stride;
            float *to = out + first * job->channels + 4 * plane;
            for (ptrdiff_t x = 0; x < count; x += 2, to += 2 * job->channels) {
                const quad a = QUAD(upper + 2 * x), b = QUAD(lower + 2 * x);
                QUAD(to) = low_halves(a, b);
                if (x + 1 < count) QUAD(to + job->channels) = high_halves(a, b);
            }
        }
    }
}

/* Line y of the U's own result, as `restore.c` gives it, and after its planes their mean distance from the memory. */
INLINE void fresh_line(const recall_job *job, ptrdiff_t y, float *sums, float *frame, float *fresh) {
    const plane_stack *input = job->from, *memory = job->from + 1, *exits = job->from + 2;
    const ptrdiff_t colours = job->channels / 2, width = memory->width, stride = row_stride(width);
    const float *gates = line_of(exits, colours, y);
    float *distance = fresh + colours * stride;
    memset(distance, 0, (size_t)round_up(width, LANES) * sizeof(float));
    for (ptrdiff_t c = 0; c < colours; c++) {
        const float *residual = line_of(exits, c, y), *last = line_of(memory, c, y);
        sum_lines(input, c, y, BLUR, width, sums);
        copy_line(input, c, y, width, frame);
        for (ptrdiff_t x = 0; x < width; x += LANES) {
            const vec pixel = VEC(frame + x), blurring = sum_around(sums + x, BLUR) * (1.f / (BLUR * BLUR)) - pixel;
            const vec result =
                pixel + times_sigmoid(blurring, load_some(gates + x, width - x)) + load_some(residual + x, width - x);
            VEC(fresh + c * stride + x) = result;
            VEC(distance + x) += magnitude(load_some(last + x, width - x) - result);
        }
    }
}

/* The last BLUR fresh lines lie in a ring. */
static void blend_lines(const recall_job *job, ptrdiff_t first, ptrdiff_t end, float *sums) {
    const plane_stack *input = job->from, *memory = job->from + 1, *exits = job->from + 2;
    const ptrdiff_t colours = job->channels / 2, stride = row_stride(memory->width), slot = (colours + 1) * stride;
    float *frame = sums + stride, *ring = frame + stride;
    for (ptrdiff_t ahead = 0; ahead < end - first + BLUR - 1; ahead++) {
        fresh_line(job, nearest(first + ahead - BLUR / 2, memory->height), sums, frame, ring + ahead % BLUR * slot);
        const ptrdiff_t y = first + ahead - (BLUR - 1);
        if (y < first) continue;
        for (ptrdiff_t x = 0; x < memory->width; x += LANES) {
            vec sum = {0};
            for (int i = 0; i < BLUR; i++) sum += VEC(ring + (ahead + 1 + i) % BLUR * slot + colours * stride + x);
            VEC(sums + x) = sum * (1.f / (float)(BLUR * BLUR * colours));
        }
        extend(sums, memory->width, memory->width);
        const float *fresh = ring + (ahead - BLUR / 2) % BLUR * slot, *weights = line_of(input, 3 * colours, y);
        const float *trust = line_of(exits, colours + 1, y), *wariness = line_of(exits, colours + 2, y);
        for (ptrdiff_t x = 0; x < job->width; x += LANES) {
            const ptrdiff_t left = job->width - x;
            const vec mismatch = sum_around(sums + x, BLUR), weight = load_some(weights + x, left);
            const vec doubt = bounded_power(load_some(wariness + x, left) * LOG2_E) * mismatch;
            const vec keep = times_sigmoid(known_by(weight), load_some(trust + x, left) - doubt);
            const vec share = times_sigmoid(weight, (keep - 1) * mismatch * MEAN_WARINESS + MEAN_TRUST);
            store_some(result_line(job, 2 * colours, y) + x, 1 / (2 - share), left);
            for (ptrdiff_t c = 0; c < colours; c++) {
                const vec own = VEC(fresh + c * stride + x), last = load_some(line_of(memory, c, y) + x, left);
                store_some(result_line(job, c, y) + x, own + keep * (last - own), left);
                const vec pixel = load_some(line_of(input, c, y) + x, left);
                const vec mean = load_some(line_of(memory, colours + c, y) + x, left);
                store_some(result_line(job, colours + c, y) + x, pixel + share * (mean - pixel), left);
            }
        }
    }
}

static void recall_block(const void *untyped, ptrdiff_t block, float *scratch) {
    recall_job own = *(const recall_job *)untyped; /* a copy for one image, which stores cannot alias either */
    const recall_job *job = &own;
    const ptrdiff_t bands = round_up(job->height, BAND) / BAND, image = block / bands, first = block % bands * BAND;
    const ptrdiff_t end = smaller(first + BAND, job->height);
    for (plane_stack *p = own.from; p < own.from + 3 && p->x; p++) p->x += image * p->channels * p->height * p->width;
    own.y += image * job->channels * job->height * job->width;
    float *row = scratch + MARGIN;
    switch (job->pass) {
    case RECALL_BLEND: blend_lines(job, first, end, row); return;
    case RECALL_SOLVE:
        if (job->box == WIDEST_BOX)
            solve_lines(job, WIDEST_BOX, first, end, row);
        else
            solve_lines(job, (int)job->box, first, end, row);
        return;
    }
    for (ptrdiff_t y = first; y < end; y++) switch (job->pass) {
        case RECALL_GREYS: greys_line(job, y, row); break;
        case RECALL_HALVE: halve_line(job, y, row); break;
        case RECALL_MOVE: move_line(job, y, row); break;
        case RECALL_SMOOTH: smooth_line(job, y, row); break;
        case RECALL_ENTRIES: entries_line(job, y, row); break;
        default:
            warp_line(job, job->channels / 2, job->channels, y, line_of(job->from + 1, 0, y),
                      line_of(job->from + 1, 1, y));
        }
}

static ptrdiff_t blocks(const recall_job *job) {
    return job->batch * (round_up(job->height, BAND) / BAND);
}

static void work(void *untyped) {
    recall_job *job = untyped;
    ptrdiff_t widest = job->width;
    for (int i = 0; i < 3; i++) widest = job->from[i].width > widest ? job->from[i].width : widest;
    work_through(&job->queue, (ROWS_OF_SCRATCH + 1) * row_stride(widest), recall_block, job);
}

const recall_kernel OF_PATH(recall) = {blocks, work};
