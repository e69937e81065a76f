#include "weights.h"

#include <stdlib.h>

#include "base/error.h"
#include "base/files.h"
#include "protobuf.h"

/* Field numbers and enumerators of onnx.proto. */
enum { MODEL_GRAPH = 7, GRAPH_NODE = 1, GRAPH_INITIALIZER = 5, NODE_INPUT = 1, IS_FLOAT = 1 };
enum { TENSOR_DIMS = 1, TENSOR_TYPE = 2, TENSOR_NAME = 8, TENSOR_DATA = 9, TENSOR_EXTERNAL = 13 };

/* Ends the name of an FP16 tensor that stands for an FP32 one, by way of a Cast. */
static const char WIDENED[] = "/stored";
enum { WIDENED_SIZE = sizeof WIDENED - 1 };

static bool is_widened(Bytes name) {
    return name.size >= WIDENED_SIZE && spells((Bytes){name.data + name.size - WIDENED_SIZE, WIDENED_SIZE}, WIDENED);
}

static bool widens(Bytes node) {
    Field first;
    return take_field(&node, &first) && first.number == NODE_INPUT && is_widened(first.content);
}

/* SIZE_MAX unless it is the digits of a size that a file can have. */
static size_t decimal(Bytes text) {
    uint64_t value = 0;
    for (size_t i = 0; i < text.size; i++) {
        if (text.data[i] < '0' || text.data[i] > '9') return SIZE_MAX;
        if ((value = value * 10 + (uint64_t)(text.data[i] - '0')) > INT_MAX) return SIZE_MAX;
    }
    return text.size ? (size_t)value : SIZE_MAX;
}

static float widen(unsigned half) {
    const unsigned exponent = half >> 10 & 31, fraction = half & 1023;
    const uint32_t bits = (exponent == 31 ? 255 : exponent + 127 - 15) << 23 | fraction << 13;
    float size;
    memcpy(&size, &bits, sizeof size);
    if (!exponent) size = (float)fraction * 0x1p-24f;
    return half >> 15 ? -size : size;
}

static void put_widened(Message *tensor, Bytes halves) {
    const size_t count = halves.size / 2;
    float *values = malloc(larger(count, 1) * sizeof *values);
    tensor->failed |= !values;
    for (size_t i = 0; values && i < count; i++) values[i] = widen(halves.data[2 * i] + 256u * halves.data[2 * i + 1]);
    put_bytes(tensor, TENSOR_DATA, (Bytes){(const uint8_t *)values, count * sizeof *values});
    free(values);
}

/* Like the two after it, false if the message is damaged or does not fit the weights. */
static bool put_tensor(Message *graph, Bytes tensor, Bytes weights) {
    Bytes name = {NULL, 0}, key, value;
    size_t start = SIZE_MAX, length = SIZE_MAX;
    bool external = false;
    Field field;
    for (Bytes rest = tensor; rest.size;) {
        if (!take_field(&rest, &field)) return false;
        if (field.number == TENSOR_NAME) name = field.content;
        if (field.number != TENSOR_EXTERNAL) continue;
        if (!(external = read_entry(field.content, &key, &value))) return false;
        if (spells(key, "offset")) start = decimal(value);
        if (spells(key, "length")) length = decimal(value);
    }
    if (!external) return put_bytes(graph, GRAPH_INITIALIZER, tensor), true;
    if (start > weights.size || length > weights.size - start || length % 2) return false;

    const bool widened = is_widened(name);
    Message whole = {0};
    while (take_field(&tensor, &field)) {
        if (field.number == TENSOR_TYPE && widened) field.value = IS_FLOAT;
        if (field.number == TENSOR_DIMS || field.number == TENSOR_TYPE) put_field(&whole, field);
    }
    put_bytes(&whole, TENSOR_NAME, (Bytes){name.data, name.size - (widened ? WIDENED_SIZE : 0)});
    const Bytes data = {weights.data + start, length};
    widened ? put_widened(&whole, data) : put_bytes(&whole, TENSOR_DATA, data);
    put_message(graph, GRAPH_INITIALIZER, whole);
    return true;
}

static bool put_graph(Message *model, Bytes graph, Bytes weights) {
    Message whole = {0};
    bool fits = true;
    for (Field field; fits && graph.size && (fits = take_field(&graph, &field));) {
        if (field.number == GRAPH_INITIALIZER)
            fits = put_tensor(&whole, field.content, weights);
        else if (field.number != GRAPH_NODE || !widens(field.content))
            put_field(&whole, field);
    }
    put_message(model, MODEL_GRAPH, whole);
    return fits;
}

static bool put_model(Message *whole, Bytes model, Bytes weights) {
    for (Field field; model.size;) {
        if (!take_field(&model, &field)) return false;
        if (field.number != MODEL_GRAPH)
            put_field(whole, field);
        else if (!put_graph(whole, field.content, weights))
            return false;
    }
    return true;
}

static pnen_status add_weights(const File *graph, Bytes packed, const File *file, const char *folder, Bytes *whole) {
    Bytes weights;
    pnen_status status = read_verified(file, folder, &weights);
    if (status) return fail(status, "%s; the graphs keep their weights in it", pnen_last_error());
    Message model = {0};
    if (!put_model(&model, packed, weights))
        status = fail(PNEN_ERROR_MODEL, "%s does not fit the weights in %s", graph->name, file->name);
    else if (model.failed)
        status = out_of_memory();
    free_bytes(weights);
    if (status)
        free(model.data);
    else
        *whole = (Bytes){model.data, model.size};
    return status;
}

pnen_status read_graph(const Manifest *manifest, const File *graph, const char *folder, Bytes *whole) {
    if (!*manifest->weights.name) return read_verified(graph, folder, whole);
    Bytes packed;
    TRY(read_verified(graph, folder, &packed));
    pnen_status status = add_weights(graph, packed, &manifest->weights, folder, whole);
    free_bytes(packed);
    return status;
}
