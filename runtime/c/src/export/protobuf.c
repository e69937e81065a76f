#include "protobuf.h"

#include <stdlib.h>

enum { WIRE_NUMBER = 0, WIRE_BYTES = 2, LONGEST_VARINT = 10 };
enum { ENTRY_KEY = 1, ENTRY_VALUE = 2 };

static bool take_varint(Bytes *message, uint64_t *value) {
    *value = 0;
    for (int i = 0; i < LONGEST_VARINT && message->size; i++) {
        uint8_t byte = *message->data++;
        message->size--;
        *value |= (uint64_t)(byte & 0x7F) << 7 * i;
        if (byte < 0x80) return true;
    }
    return false;
}

bool take_field(Bytes *message, Field *field) {
    uint64_t tag, value;
    if (!take_varint(message, &tag) || !take_varint(message, &value)) return false;
    *field = (Field){tag >> 3, {NULL, 0}, value};
    if (tag % 8 == WIRE_NUMBER) return true;
    if (tag % 8 != WIRE_BYTES || value > message->size) return false;
    field->content = (Bytes){message->data, (size_t)value};
    *message = (Bytes){message->data + value, message->size - (size_t)value};
    return true;
}

bool read_entry(Bytes entry, Bytes *key, Bytes *value) {
    *key = *value = (Bytes){entry.data, 0};
    for (Field part; entry.size;) {
        if (!take_field(&entry, &part)) return false;
        if (part.content.data && part.number == ENTRY_KEY) *key = part.content;
        if (part.content.data && part.number == ENTRY_VALUE) *value = part.content;
    }
    return true;
}

bool spells(Bytes content, const char *text) {
    return content.size == strlen(text) && !memcmp(content.data, text, content.size);
}

static void append(Message *message, Bytes more) {
    if (message->failed || !more.size) return;
    uint8_t *grown = realloc(message->data, message->size + more.size);
    if ((message->failed = !grown)) return;
    memcpy(grown + message->size, more.data, more.size);
    message->data = grown;
    message->size += more.size;
}

static void append_varint(Message *message, uint64_t value) {
    uint8_t bytes[LONGEST_VARINT];
    size_t count = 0;
    for (; value >= 0x80; value >>= 7) bytes[count++] = (uint8_t)(value | 0x80);
    bytes[count++] = (uint8_t)value;
    append(message, (Bytes){bytes, count});
}

void put_number(Message *message, unsigned field, uint64_t value) {
    append_varint(message, field << 3 | WIRE_NUMBER);
    append_varint(message, value);
}

void put_bytes(Message *message, unsigned field, Bytes content) {
    append_varint(message, field << 3 | WIRE_BYTES);
    append_varint(message, content.size);
    append(message, content);
}

void put_text(Message *message, unsigned field, const char *text) {
    put_bytes(message, field, (Bytes){(const uint8_t *)text, strlen(text)});
}

void put_field(Message *message, Field field) {
    if (field.content.data)
        put_bytes(message, (unsigned)field.number, field.content);
    else
        put_number(message, (unsigned)field.number, field.value);
}

void put_message(Message *message, unsigned field, Message inner) {
    message->failed |= inner.failed;
    put_bytes(message, field, (Bytes){inner.data, inner.size});
    free(inner.data);
}
