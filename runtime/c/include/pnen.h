/* libpnen runs a model that pnen-export wrote on images in memory. This header is the whole interface.
 *
 *     #include <pnen.h>
 *     #include <stdio.h>
 *
 *     int main(void) {
 *         static unsigned char frame[480][640][3], smooth[480][640][3];
 *         pnen_image input = {frame, 640, 480, sizeof frame[0], PNEN_RGB, PNEN_U8};
 *         pnen_image output = {smooth, 640, 480, sizeof smooth[0], PNEN_RGB, PNEN_U8};
 *         pnen_engine *engine;
 *
 *         pnen_status status = pnen_open("l0", NULL, &engine);
 *         if (status == PNEN_OK) status = pnen_process(engine, &input, &output, NULL, NULL);
 *         if (status != PNEN_OK) fprintf(stderr, "%s\n", pnen_last_error());
 *         pnen_close(engine);
 *         return status != PNEN_OK;
 *     }
 *
 * Build it with:  cc app.c $(pnen-info --cflags --libs)
 *
 * Ownership  The library keeps no pointer of yours after a call returns, except the log function and its `log_user`.
 *            You free nothing of its but engines and clips.
 * Text       Paths and messages are UTF-8, on Windows too.
 * Threads    Any function may be called from any thread. Engines are independent. Calls on one engine take turns,
 *            but a small picture does not wait for a large one.
 * Processes  An engine works in a forked child, which loads the model again at its first call. A GPU cannot be used
 *            after a fork: an engine that was on one fails there at once, and can still be closed.
 * Conduct    It never exits, aborts or opens a network connection, and prints nothing, though a GPU's driver may.
 *            Loading it sets ORT_DISABLE_TELEMETRY=1 in the environment, unless that is already set.
 * Stability  Later releases only add: functions, enumerators, and fields at the end of a struct with `struct_size`.
 */
#ifndef PNEN_H
#define PNEN_H

#include <stddef.h>

#define PNEN_VERSION_MAJOR 0
#define PNEN_VERSION_MINOR 2
#define PNEN_VERSION_PATCH 0

#if defined(_WIN32) && defined(PNEN_BUILDING)
#define PNEN_API __declspec(dllexport)
#elif defined(__GNUC__) && !defined(_WIN32)
#define PNEN_API __attribute__((visibility("default")))
#else
#define PNEN_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The release of the library that is running, such as "0.2.0". */
PNEN_API const char *pnen_version(void);

/* ---- Errors ---- */

typedef enum pnen_status {
    PNEN_OK = 0,
    PNEN_ERROR_ARGUMENT = 1,    /* the call was wrong: a null pointer, a size, a stride, an option, a NaN */
    PNEN_ERROR_MODEL = 2,       /* the export is missing, damaged, stale, or lacks what was asked for */
    PNEN_ERROR_UNAVAILABLE = 3, /* this machine is not set up for it, for example it has no onnxruntime */
    PNEN_ERROR_BACKEND = 4,     /* a back end that should have worked did not */
    PNEN_ERROR_MEMORY = 5,      /* out of memory, even with the smallest tiles */
    PNEN_CANCELLED = 6          /* the progress function asked to stop */
} pnen_status;

/* One line that names the cause, after a call on this thread has returned anything but PNEN_OK. Never null.
 * It lasts until this thread's next call into the library. */
PNEN_API const char *pnen_last_error(void);

/* ---- Engines ---- */

typedef struct pnen_engine pnen_engine;

/* Hears what is worth telling a person, on the thread of the call that has it to tell. It may call pnen_get_info. */
typedef enum pnen_level { PNEN_NOTE = 20, PNEN_WARNING = 30 } pnen_level;
typedef void (*pnen_log)(void *user, pnen_level level, const char *message);

/* Start from PNEN_OPTIONS_INIT. Zero or null is the default of every field after the first. */
typedef struct pnen_options {
    size_t struct_size;
    const char *backend;   /* "auto", "tensorrt", "cuda", "webgpu", "openvino" or "cpu" */
    const char *precision; /* "auto", "fp32", "fp16", "bf16" or "int8" */
    size_t memory_mib;     /* working memory, for all models of a chain together; the default is 1024 */
    int threads;           /* the default is every core that the process may use */
    int strict;            /* nonzero: fail rather than fall back */
    pnen_log log;
    void *log_user;
} pnen_options;

#define PNEN_OPTIONS_INIT {sizeof(pnen_options), NULL, NULL, 0, 0, 0, NULL, NULL}

/* Open an export by its .plan, .onnx or .json file, or a shipped model by name, on the fastest variant that works
 * here and that `options` allows. `options` may be null. On failure `*engine` is null.
 * Several with commas between, such as "denoise,enlarge2", are a chain: each runs on the result of the one before. */
PNEN_API pnen_status pnen_open(const char *model, const pnen_options *options, pnen_engine **engine);

/* Free an engine that no other call is using. Its clips can then only be closed. Null does nothing. */
PNEN_API void pnen_close(pnen_engine *engine);

/* Start from PNEN_INFO_INIT. The strings last until pnen_close. */
typedef struct pnen_info {
    size_t struct_size;
    /* The model */
    const char *name;
    const char *task;      /* such as "l0", "denoise" or "sr" */
    const char *attention; /* "window", "none", or "global", which is quadratic in pixels and is never tiled */
    int channels;          /* of the network, 1 or 3; either takes every layout */
    int scale;             /* the output is this many times as wide and as high as the input */
    /* What is running. It changes when a back end fails in pnen_process and another takes over.
     * `precision` and `file` are those of the graph or plan for frames, if the last picture took that. */
    const char *backend;
    const char *precision;
    const char *file;
    const char *onnxruntime; /* its version */
    /* Why, for people to read */
    const char *fallback; /* what should have worked and did not, or null; worth a warning */
    const char *skipped;  /* why faster variants are not for this machine, or null; this is normal */
    /* The strengths that the model takes. */
    double min_strength, max_strength;
    size_t models;        /* in the chain, or 1 */
    size_t memory_frames; /* that a model with memory needs to settle in a clip, or 0 */
} pnen_info;

#define PNEN_INFO_INIT {sizeof(pnen_info), NULL, NULL, NULL, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL, 0, 0, 0, 0}

/* For a chain, the name, scale, strengths and memory are the whole chain's, and `fallback` is the first that any model
 * has. The rest is of the first model; pnen_get_model_info tells of each. */
PNEN_API pnen_status pnen_get_info(pnen_engine *engine, pnen_info *info);
PNEN_API pnen_status pnen_get_model_info(pnen_engine *engine, size_t index, pnen_info *info);

/* ---- Images ---- */

/* The order of a pixel's samples in memory. Alpha is not premultiplied; only an enlarging network changes it.
 * Where it is 0, the colour is replaced by a continuation of the visible ones, unless it is 0 everywhere. */
typedef enum pnen_layout {
    PNEN_GREY = 1,
    PNEN_RGB = 2,
    PNEN_BGR = 3,
    PNEN_RGBA = 4,
    PNEN_BGRA = 5,
    PNEN_GREY_ALPHA = 6
} pnen_layout;

typedef enum pnen_sample {
    PNEN_U8 = 1,  /* 0 to 255 */
    PNEN_U16 = 2, /* 0 to 65535, in the machine's byte order */
    PNEN_F32 = 3  /* 0 to 1; results are not clipped */
} pnen_sample;

/* A view of your pixels. `data` and `stride` are multiples of the size of a sample. */
typedef struct pnen_image {
    void *data; /* the first pixel of the top row */
    size_t width, height;
    ptrdiff_t stride; /* bytes from one row to the next below it; negative for an image stored bottom-up */
    pnen_layout layout;
    pnen_sample sample;
} pnen_image;

/* The size of the output for an input of `width` by `height`. No side may exceed 2^31 - 1. */
PNEN_API pnen_status pnen_output_size(const pnen_engine *engine, size_t width, size_t height, size_t *output_width,
                                      size_t *output_height);

/* Called on the thread of pnen_process before each tile, after the last, and again with the same count every 40 ms
 * while a tile runs or the call waits for its turn. Return nonzero to cancel. The count starts again after a fallback.
 * It must return, and must not close the engine or process with it. */
typedef int (*pnen_progress)(void *user, size_t done, size_t total);

/* Run the model on `input`, which is only read, and write the pixels of `output`; padding between rows is left alone.
 * `output` has the size that pnen_output_size gives, and the layout and sample of `input`. The two may overlap, at
 * the cost of a copy. `progress` may be null. After a failure `output` is partly written and the engine still usable.
 */
PNEN_API pnen_status pnen_process(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                                  pnen_progress progress, void *user);

/* One of the numbers that a model takes beside the picture, as pnen-export --set gave it. */
typedef struct pnen_value {
    const char *name;
    double value;
} pnen_value;

/* How to process one image. Start from PNEN_SETTINGS_INIT. */
typedef struct pnen_settings {
    size_t struct_size;
    double strength; /* more is smoother, or below 1 less changed; 1 is the model as it was trained, and pnen_info has
                        the range */
    int wrap;        /* nonzero: the image is one repeat of a texture, and so is the result */
    pnen_progress progress;
    void *user;
    int luma; /* nonzero: the network sees only the luma, and the colour is kept, or enlarged bicubically */
    const pnen_value *values; /* for those that are to differ from the export's */
    size_t value_count;
} pnen_settings;

#define PNEN_SETTINGS_INIT {sizeof(pnen_settings), 1.0, 0, NULL, NULL, 0, NULL, 0}

/* pnen_process, with `settings`, which may be null. */
PNEN_API pnen_status pnen_process_with(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                                       const pnen_settings *settings);

/* pnen_process_with, for two images whose `data` is on the first NVIDIA GPU. It needs the plan of pnen-export --frames,
 * and takes only its size, in PNEN_U8 and PNEN_RGB (PNEN_GREY for a grey model), with no gap between rows, and neither
 * `wrap` nor `progress`, nor a strength above 1 for a blind denoiser. It reads `input` after the work on `stream`, a
 * cudaStream_t or null for the default stream, and returns when `output` is written. There is no fallback. */
PNEN_API pnen_status pnen_process_on_device(pnen_engine *engine, const pnen_image *input, const pnen_image *output,
                                            const pnen_settings *settings, void *stream);

/* ---- Planes, video formats and batches ---- */

typedef enum pnen_format {
    PNEN_PLANAR_GREY = 1, /* planes[0], and alpha in planes[3] unless that is null */
    PNEN_PLANAR_RGB = 2,  /* red, green and blue, and alpha in planes[3] unless that is null */
    PNEN_YUV420 = 3,      /* Y, U and V; in 8 bits this is I420. Chroma planes round their size up. */
    PNEN_YUV422 = 4,
    PNEN_YUV444 = 5,
    PNEN_NV12 = 6, /* Y, and U interleaved with V, of 4:2:0 */
    PNEN_P010 = 7  /* the same in PNEN_U16, with the `bits` at the top of each sample: 10 unless you say 12 or 16 */
} pnen_format;

/* By their numbers in ITU-T H.273, which ffmpeg and VapourSynth use too. 4, 5 and 7 are also taken. */
typedef enum pnen_matrix { PNEN_BT709 = 1, PNEN_BT601 = 6, PNEN_BT2020 = 9 } pnen_matrix;
typedef enum pnen_range { PNEN_LIMITED = 1, PNEN_FULL = 2 } pnen_range;
/* Where a chroma sample lies among its luma samples: as in H.264, as in JPEG, or as in BT.2020. */
typedef enum pnen_siting { PNEN_LEFT = 0, PNEN_CENTRE = 1, PNEN_TOP_LEFT = 2 } pnen_siting;

/* A view of your planes. Start from PNEN_PICTURE_INIT, or from pnen_picture_of. */
typedef struct pnen_picture {
    size_t struct_size;
    size_t width, height;
    pnen_format format;
    pnen_sample sample; /* float chroma runs from -0.5 to 0.5 */
    void *planes[4];
    ptrdiff_t strides[4]; /* bytes from one row to the next below it */
    ptrdiff_t steps[4];   /* bytes from one pixel to the next on its right, or 0 if there is no gap */
    int bits;             /* in use of a PNEN_U16, 8 to 16. Planar YUV must say; else 0 is all. */
    pnen_matrix matrix;   /* 0 is BT.709 */
    pnen_range range;     /* 0 is limited for YUV in integers, and else full */
    pnen_siting siting;
} pnen_picture;

#define PNEN_PICTURE_INIT                                                                                              \
    {sizeof(pnen_picture), 0, 0, (pnen_format)0, PNEN_U8, {NULL}, {0}, {0}, 0, (pnen_matrix)0, (pnen_range)0, PNEN_LEFT}

/* Set `*picture`, which starts from PNEN_PICTURE_INIT, to the same pixels as `image`. */
PNEN_API pnen_status pnen_picture_of(const pnen_image *image, pnen_picture *picture);

/* pnen_process_with, for `count` pictures of one size and kind. Small ones go through the network together. An output
 * may have any format and depth, but has colour and alpha if its input has. It may overlap no input but its own. */
PNEN_API pnen_status pnen_process_pictures(pnen_engine *engine, const pnen_picture *inputs, const pnen_picture *outputs,
                                           size_t count, const pnen_settings *settings);

/* ---- Clips ---- */

/* What a model with memory keeps from one frame of a video to the next. Any model will do, and clips may share an
 * engine. One clip takes one call at a time. */
typedef struct pnen_clip pnen_clip;

PNEN_API pnen_status pnen_open_clip(pnen_engine *engine, pnen_clip **clip);
/* pnen_process_pictures, for the next frame. One of another size or kind starts afresh, as does one after a failure. */
PNEN_API pnen_status pnen_process_frame(pnen_clip *clip, const pnen_picture *input, const pnen_picture *output,
                                        const pnen_settings *settings);
/* pnen_process_on_device, for the next frame. */
PNEN_API pnen_status pnen_process_frame_on_device(pnen_clip *clip, const pnen_image *input, const pnen_image *output,
                                                  const pnen_settings *settings, void *stream);
/* After a seek: the next frame does not follow the last. */
PNEN_API void pnen_restart_clip(pnen_clip *clip);
PNEN_API void pnen_close_clip(pnen_clip *clip);

/* For pnen's own Python package. What it hands out changes from release to release. */
typedef void (*pnen_function)(void);
PNEN_API pnen_function pnen_internal(const char *name);

#ifdef __cplusplus
}
#endif

#endif
