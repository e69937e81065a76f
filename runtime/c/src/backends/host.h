/* The host: pnen's Python package, when it is the caller. It runs TensorRT's plans itself, graphs on
 * OpenVINO's own package, and any network of its own.
 *
 * All that libpnen asks of it goes through one function, on the thread that called libpnen. pnen_runtime/hosting.py
 * answers, and pnen_runtime/libpnen.py has these types. None of this is part of the C interface. */
#pragma once

#include "backend.h"

typedef enum {
    TELL_PROGRESS, /* `numbers` are the tiles done and their total */
    TELL_LOG,      /* `text`, at the level `numbers[0]` */
    ASK_SERVES,    /* whether it stands in for the back end `text`: PNEN_OK if so */
    ASK_GPU,       /* fill the Gpu at `output` */
    ASK_TENSORRT,  /* fill the Path at `output` with the version that runs the plans of the builder `text` */
    ASK_PACKAGE,   /* fill the Path at `output` with the folder of the Python package `text`, if there is one */
    ASK_PRELOAD,   /* let onnxruntime's Python package load NVIDIA's libraries */
    ASK_OPEN,      /* the HostJob at `input`; set `handle`, and `numbers[0]` to the longest side or 0 */
    ASK_RUN,       /* `handle` on the floats at `input`, whose N, C, H and W are `numbers` */
    ASK_FRAME,     /* `handle` on the Frame at `input`, through host_frame; `numbers[0]` is whether it is on the GPU,
                      `numbers[2]` whether it has a state, and `numbers[1]` the handle of that: if 0, set it */
    ASK_COMPUTE,   /* within that, fill the one buffer from the other */
    ASK_CLOSE      /* `handle`, of a back end or a state */
} Question;

typedef struct {
    Question question;
    size_t handle, numbers[4];
    const char *text;
    const void *input;
    void *output, *stream;
    double strength;
} Request;

typedef struct {
    const char *backend, *precision, *file;
    const char *builder, *sha256; /* of a plan, which fits this machine; else empty */
    Bytes content;
    size_t max_side, channels /* of the output */, scale, frame_width, frame_height, threads;
    bool version_compatible, has_strength, has_memory;
} HostJob;

/* A failure has called `fail`. PNEN_CANCELLED stands for an exception that the host will raise. */
typedef pnen_status (*Host)(Request *);

/* For this thread, until it sets another. Returns the one before. */
Host set_host(Host host);
bool has_host(void);
pnen_status ask_host(Request *request);

bool host_serves(const char *backend);

/* Where the host would import a package from. Empty without a host, or without that package. */
Path host_package(const char *name);

/* `content` is that of `plan`, or if that is null of the variant's graph. A stand-in gets neither. */
pnen_status open_hosted(const Job *job, const Plan *plan, Bytes content, Backend *backend);

/* A back end whose network is the host's `handle`. */
void adopt_hosted(size_t handle, Backend *backend);

/* For the host to call with its pinned buffers, which it then gets ASK_COMPUTE for. */
pnen_status host_frame(const Frame *frame, uint8_t *source, uint8_t *target);
