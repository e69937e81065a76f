/* The manifest of an export, NAME.json, and the header inside each ONNX file. */
#pragma once

#include "base/sha256.h"
#include "os.h"
#include "pnen.h"
#include "spec.h"

typedef struct {
    char name[NAME_MAX + 1];
    char sha256[WORD_SIZE];
} File;

/* One way to run the model: a graph, on a back end, at a precision. */
typedef struct {
    char backend[WORD_SIZE], precision[WORD_SIZE];
    File graph;
    uint64_t bytes_per_pixel;
    bool automatic; /* false if it runs only when its precision is asked for */
    bool kernels;   /* the graph uses libpnen's operators */
    bool frames;    /* the graph takes and gives 8-bit pixels */
    bool trusted;   /* it passed the gate, on its own back end or in simulation, or was never put to it */
    double margin;  /* the dB by which its simulation cleared the gate; infinite without one */
    bool passed;    /* it passed the gate on its own back end */
    bool failed;    /* it failed the gate on its own back end */
} Variant;

/* A TensorRT engine, and what it was built for. */
typedef struct {
    File file;
    char precision[WORD_SIZE], tensorrt[WORD_SIZE], gpu[256], compute_capability[WORD_SIZE];
    char builder[WORD_SIZE]; /* "tensorrt", or "rtx" for TensorRT-RTX */
    size_t max_side;
    bool hardware_compatible, version_compatible;
} Plan;

/* A graph, and perhaps its plan, for 8-bit pictures of one size. All zeros in an export that has none. */
typedef struct {
    size_t width, height;
    Variant *variants; /* one for each back end */
    size_t variant_count;
    bool has_plan;
    Plan plan;
} Frames;

typedef struct {
    ModelSpec model;
    File portable;
    File weights;      /* where a packed export's graphs keep theirs; else it has no name */
    Variant *variants; /* the fastest first; free_manifest frees them */
    size_t variant_count;
    bool has_plan;
    Plan plan;
    Frames frames;
    bool not_ours; /* after a failure: the text says nothing about an export, rather than something to refuse */
} Manifest;

typedef struct {
    ModelSpec model;
    Variant variant; /* without back end or graph */
    File weights;
} GraphHeader;

/* `path` is for messages. After a failure there is nothing to free. */
pnen_status parse_manifest(Bytes text, const char *path, Manifest *manifest);
pnen_status parse_graph_header(Bytes graph, const char *path, GraphHeader *header);
/* From a JSON object that has only a `model`. */
pnen_status parse_spec(Bytes text, ModelSpec *spec);
/* The value of our entry in an ONNX model's metadata; its data stays null if there is none. False if it is no model. */
bool find_metadata(Bytes model, Bytes *found);
void free_manifest(Manifest *manifest);

/* The plan that runs a variant of TensorRT, or null. */
const Plan *plan_of(const Manifest *manifest, const Variant *variant);

#define VARIANT_FORMAT "%s %s (%s)"
#define VARIANT_WORDS(variant) (variant)->backend, (variant)->precision, (variant)->graph.name

/* Whether a manifest may list a file by this name. */
bool is_plain_name(const char *name);

/* The content of a file in `folder`, once it is shown to be what was exported. The caller frees it. */
pnen_status read_verified(const File *file, const char *folder, Bytes *content);
