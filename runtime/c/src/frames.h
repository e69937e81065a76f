/* Which pictures take an export's graph or plan for frames, and what happens when that fails; see frames.py. */
#pragma once

#include "backends/device_frames.h"
#include "selection.h"

/* Frames run on the back end that the engine has chosen for other pictures, and are opened at the first one.
 * Start from zeros. */
typedef struct {
    const Variant *variant; /* the one that is open, or null */
    Backend backend;
    DeviceFrames device;     /* for a plan */
    uint8_t *input, *output; /* for a graph, once a picture has had another layout than it takes */
} FramePath;

typedef struct {
    Selection *selection;
    const Variant *running; /* the engine's */
    uint64_t memory;
    const pnen_image *input, *output;
    const pnen_settings *settings;
} FrameCall;

/* `*done` stays false if the picture does not fit, or if the variant failed and that may be a fallback. */
pnen_status try_frame(FramePath *path, const FrameCall *call, bool *done);

/* Both images are on the GPU. */
pnen_status run_frame_on_device(FramePath *path, const FrameCall *call, void *stream);

void close_frames(FramePath *path);
