/* From whichever file the caller named to the export that it belongs to. */
#pragma once

#include "base/error.h"
#include "base/files.h"
#include "manifest.h"

typedef struct {
    Path name, folder;
    Path source;                /* the manifest that was read, or the ONNX file that is on its own */
    Manifest manifest;          /* for an ONNX file on its own, one made up from its header */
    bool alone;                 /* it is that ONNX file */
    bool wants_plan;            /* a plan was named, so running anything else is a fallback */
    bool wants_frames;          /* the user named the graph for frames, so it runs on a CPU too */
    char problem[MESSAGE_SIZE]; /* why a manifest that is there was not used, or empty */
} Export;

/* Whether the commas in `model` are between several, and not part of one's path. */
bool is_chain(const char *model);

/* `export` starts as zeros. Whatever the result, the caller frees its manifest. */
pnen_status open_export(const char *model, Export *export);
