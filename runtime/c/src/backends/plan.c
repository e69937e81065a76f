#include "plan.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/error.h"
#include "base/files.h"
#include "export/protobuf.h"

enum { AMPERE = 8, BLACKWELL = 12 };

/* Field numbers and enumerators of onnx.proto. */
enum { MODEL_IR_VERSION = 1, MODEL_GRAPH = 7, MODEL_OPSET = 8, OPSET_DOMAIN = 1, OPSET_VERSION = 2 };
enum { GRAPH_NODE = 1, GRAPH_NAME = 2, GRAPH_INPUT = 11, GRAPH_OUTPUT = 12 };
enum { NODE_INPUT = 1, NODE_OUTPUT = 2, NODE_NAME = 3, NODE_OP = 4, NODE_ATTRIBUTE = 5, NODE_DOMAIN = 7 };
enum { ATTRIBUTE_NAME = 1, ATTRIBUTE_INT = 3, ATTRIBUTE_STRING = 4, ATTRIBUTE_TYPE = 20, IS_INT = 2, IS_STRING = 3 };
enum {
    VALUE_NAME = 1,
    VALUE_TYPE = 2,
    TYPE_TENSOR = 1,
    TENSOR_ELEMENT = 1,
    TENSOR_SHAPE = 2,
    IS_FLOAT = 1,
    IS_UINT8 = 2
};
enum { SHAPE_DIM = 1, DIM_VALUE = 1, DIM_NAME = 2 };

#define CONTRIB_DOMAIN "com.microsoft"

static Path export_name(const Plan *plan) {
    Path stem = without_suffix(plan->file.name);
    return same(file_suffix(stem.text), ".frames") ? without_suffix(stem.text) : stem;
}

/* As strcmp, on as many numbers as `here` has. */
static long compare_versions(const char *here, const char *built) {
    long difference = 0;
    for (char *end; *here && !difference; here += *here == '.', built += *built == '.') {
        const long own = strtol(here, &end, 10);
        here = end + strcspn(end, ".");
        const long other = strtol(built, &end, 10);
        built = end + strcspn(end, ".");
        difference = (own > other) - (own < other);
    }
    return difference;
}

static bool runs_on(const Plan *plan, const Gpu *gpu) {
    if (plan->hardware_compatible && gpu->major >= (same(plan->builder, "rtx") ? BLACKWELL : AMPERE)) return true;
    return strstr(path_of(" %s ", plan->compute_capability).text, path_of(" %d.%d ", gpu->major, gpu->minor).text);
}

pnen_status check_plan(const Plan *plan, const char *version, const char *bringer, const Gpu *gpu) {
    const Path rebuild = path_of("rebuild it with pnen-export --from %s.json", export_name(plan).text);
    const long age = compare_versions(version, plan->tensorrt);
    if (plan->version_compatible ? age < 0 : age != 0)
        return fail(PNEN_ERROR_MODEL, "%s was built with %s %s, and %s %s %s; %s", plan->file.name,
                    product_of(plan->builder), plan->tensorrt, bringer ? bringer : "this", bringer ? "has" : "is",
                    version, rebuild.text);
    if (runs_on(plan, gpu)) return PNEN_OK;
    return fail(PNEN_ERROR_MODEL, "%s was built for %s (compute capability %s), and this is %s (%d.%d); %s",
                plan->file.name, plan->gpu, plan->compute_capability, gpu->name, gpu->major, gpu->minor, rebuild.text);
}

pnen_status check_provider(int linked, int tensorrt) {
    if (!linked || linked == tensorrt / 10000) return PNEN_OK;
    return fail(PNEN_ERROR_BACKEND,
                "libpnen runs plans through onnxruntime, which links to TensorRT %d, and this is " VERSION_FORMAT
                ": install \"tensorrt==%d.*\" and build the plan again",
                linked, VERSION_PARTS(tensorrt), linked);
}

/* A length of 0 is any. */
static Message tensor_value(const char *name, unsigned element, const size_t lengths[], size_t rank) {
    Message shape = {0}, tensor = {0}, type = {0}, value = {0};
    for (size_t axis = 0; axis < rank; axis++) {
        Message dim = {0};
        if (lengths[axis])
            put_number(&dim, DIM_VALUE, lengths[axis]);
        else
            put_text(&dim, DIM_NAME, path_of("%s_%s", name, axis + 1 < rank ? "height" : "width").text);
        put_message(&shape, SHAPE_DIM, dim);
    }
    put_number(&tensor, TENSOR_ELEMENT, element);
    put_message(&tensor, TENSOR_SHAPE, shape);
    put_message(&type, TYPE_TENSOR, tensor);
    put_text(&value, VALUE_NAME, name);
    put_message(&value, VALUE_TYPE, type);
    return value;
}

static Message state_value(const char *name, const ModelSpec *spec, const Frames *frames) {
    return tensor_value(name, IS_FLOAT, (size_t[]){1, output_channels(spec), frames->height, frames->width}, 4);
}

static Message image_value(const char *name, size_t channels, size_t scale, const Frames *frames) {
    if (!frames) return tensor_value(name, IS_FLOAT, (size_t[]){1, channels, 0, 0}, 4);
    return tensor_value(name, IS_UINT8, (size_t[]){1, frames->height * scale, frames->width * scale, channels}, 4);
}

static Message attribute(const char *name, unsigned type) {
    Message result = {0};
    put_text(&result, ATTRIBUTE_NAME, name);
    put_number(&result, ATTRIBUTE_TYPE, type);
    return result;
}

static Message context_node(Bytes plan, bool takes_strength, bool has_state) {
    /* Embedded rather than named, so that the bytes that were hashed are the bytes that run. */
    Message node = {0}, mode = attribute("embed_mode", IS_INT), content = attribute("ep_cache_context", IS_STRING);
    put_number(&mode, ATTRIBUTE_INT, 1);
    put_bytes(&content, ATTRIBUTE_STRING, plan);
    put_text(&node, NODE_INPUT, INPUT_NAME);
    if (takes_strength) put_text(&node, NODE_INPUT, STRENGTH_NAME);
    if (has_state) put_text(&node, NODE_INPUT, STATE_NAME);
    put_text(&node, NODE_OUTPUT, OUTPUT_NAME);
    if (has_state) put_text(&node, NODE_OUTPUT, NEXT_STATE_NAME);
    put_text(&node, NODE_NAME, "plan");
    put_text(&node, NODE_OP, "EPContext");
    put_text(&node, NODE_DOMAIN, CONTRIB_DOMAIN);
    put_message(&node, NODE_ATTRIBUTE, mode);
    put_message(&node, NODE_ATTRIBUTE, content);
    return node;
}

static Message opset(const char *domain, unsigned version) {
    Message result = {0};
    put_text(&result, OPSET_DOMAIN, domain);
    put_number(&result, OPSET_VERSION, version);
    return result;
}

pnen_status wrap_plan(Bytes plan, const ModelSpec *spec, const Frames *frames, Bytes *wrapped) {
    const bool takes_strength = frames && has_strength(spec), has_state = frames && spec->memory_frames;
    Message graph = {0}, model = {0};
    put_message(&graph, GRAPH_NODE, context_node(plan, takes_strength, has_state));
    put_text(&graph, GRAPH_NAME, "pnen");
    put_message(&graph, GRAPH_INPUT,
                image_value(INPUT_NAME, frames ? spec->channels : input_channels(spec), 1, frames));
    if (takes_strength) put_message(&graph, GRAPH_INPUT, tensor_value(STRENGTH_NAME, IS_FLOAT, (size_t[]){1}, 1));
    put_message(&graph, GRAPH_OUTPUT,
                image_value(OUTPUT_NAME, frames ? spec->channels : output_channels(spec), spec->scale, frames));
    if (has_state) put_message(&graph, GRAPH_INPUT, state_value(STATE_NAME, spec, frames));
    if (has_state) put_message(&graph, GRAPH_OUTPUT, state_value(NEXT_STATE_NAME, spec, frames));
    put_number(&model, MODEL_IR_VERSION, 8);
    put_message(&model, MODEL_OPSET, opset("", 17));
    put_message(&model, MODEL_OPSET, opset(CONTRIB_DOMAIN, 1));
    put_message(&model, MODEL_GRAPH, graph);
    if (model.failed) free(model.data);
    *wrapped = (Bytes){model.failed ? NULL : model.data, model.size};
    return model.failed ? out_of_memory() : PNEN_OK;
}
