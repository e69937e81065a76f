/* From whichever file the caller named to the export that it belongs to; see export_files.py. */
#pragma once

#include "error.h"
#include "files.h"
#include "manifest.h"

typedef struct {
    Path name, folder;
    Manifest manifest;          /* for an ONNX file on its own, one made up from its header */
    bool wants_plan;            /* a plan was named, so running anything else is a fallback */
    bool wants_frames;          /* the user named the graph for frames, so it runs on a CPU too */
    char problem[MESSAGE_SIZE]; /* why a manifest that is there was not used, or empty */
} Export;

/* `export` starts as zeros. Whatever the result, the caller frees its manifest. */
pnen_status open_export(const char *model, Export *export);
