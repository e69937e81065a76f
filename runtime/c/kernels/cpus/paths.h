/* Choosing the kernels for this CPU. A path is the kernels of one instruction set. */
#ifndef PNEN_PATHS_H
#define PNEN_PATHS_H

#include "arithmetic/kernels.h"

/* The kernels that every FP32 path has. A BF16 path borrows them for the layers that BF16 would band. */
typedef struct {
    const conv_kernel *conv, *large_conv, *depthwise;
    const attention_kernel *attention;
    const restore_kernel *restore;
    const unshuffle_kernel *unshuffle;
    const shrink_kernel *shrink;
    const pool_kernel *pool;
    const pixelwise_kernel *pixelwise;
    const recall_kernel *recall;
} fp32_kernels;

#define FP32_KERNELS(path)                                                                                             \
    {&conv_##path,      &large_conv_##path, &depthwise_##path, &attention_##path, &restore_##path,                     \
     &unshuffle_##path, &shrink_##path,     &pool_##path,      &pixelwise_##path, &recall_##path}

typedef struct {
    const char *name;
    bool (*runs)(void);
    bool (*pays)(void);  /* whether to choose it unasked; NULL for wherever it runs */
    const char *refusal; /* for one who forces it where it does not run */
    fp32_kernels fp32;
    const conv_kernel *bf16_conv; /* both NULL on an FP32 path */
    const attention_kernel *bf16_attention;
} kernel_path;

enum { MOST_PATHS = 4 };

/* Each family of CPUs defines these three, in the file of its name. */
extern const kernel_path kernel_paths[]; /* the best first, up to one without a name */
const char *why_no_path(bool bf16);
bool cpu_was_timed(void); /* whether our kernels are known to beat onnxruntime's on this kind */

/* The index of a path, or what `pnen_kernels_probe` calls it when there is none; `*text` is as there. */
int choose_path(bool bf16, const char **text);

#endif
