/* JSON as Python reads it. The text is checked once; a value is then a view into it, so nothing is allocated. */
#pragma once

#include "base/basics.h"

typedef enum { JSON_ABSENT, JSON_NULL, JSON_BOOL, JSON_INT, JSON_FLOAT, JSON_STRING, JSON_ARRAY, JSON_OBJECT } JsonType;

typedef struct {
    JsonType type;
    const uint8_t *start, *end;
} Json;

/* The value that the whole text holds, or JSON_ABSENT with `start` at the first byte that is wrong. */
Json json_parse(Bytes text);

/* Of several members with one name, the last counts. */
Json json_member(Json object, const char *name);
/* The element after `previous`, or the first if that is absent. */
Json json_next(Json array, Json previous);

bool json_bool(Json value);
/* Stops at the ends of the type's range. */
int64_t json_int(Json value);
double json_float(Json value);
/* False if it does not fit. */
bool json_string(Json value, char *text, size_t size);
