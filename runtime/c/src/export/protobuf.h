/* As much of protobuf's wire format as an ONNX file's outline needs: numbers and strings. */
#pragma once

#include "base/basics.h"

typedef struct {
    uint64_t number;
    Bytes content;  /* null data for a field that holds a number */
    uint64_t value; /* that number */
} Field;

/* Take a field off the front of `message`. False if it is cut short or of another wire type. */
bool take_field(Bytes *message, Field *field);

/* The key and the value of a StringStringEntryProto, each empty if it is left out. False if it is no message. */
bool read_entry(Bytes entry, Bytes *key, Bytes *value);
bool spells(Bytes content, const char *text);

/* A message being written. Start from zeros, and check `failed` at the end. */
typedef struct {
    uint8_t *data;
    size_t size;
    bool failed; /* out of memory */
} Message;

void put_number(Message *message, unsigned field, uint64_t value);
void put_bytes(Message *message, unsigned field, Bytes content);
void put_text(Message *message, unsigned field, const char *text);
void put_field(Message *message, Field field);
/* Frees `inner`. */
void put_message(Message *message, unsigned field, Message inner);
