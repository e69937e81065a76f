/* Typed fields from a JSON object. The first fault sticks, so a reader asks for every field and looks once. */
#pragma once

#include "json.h"
#include "os.h"
#include "pnen.h"

typedef struct {
    Json object;
    char where[64]; /* such as manifest.variants[2].check */
    pnen_status *status;
} Fields;

/* A field that is left out keeps the value that it had. */
typedef enum { REQUIRED, OPTIONAL, NULLABLE } Presence;

/* The member, or an absent value if it may be and is left out, or if anything is at fault. */
Json field_value(const Fields *fields, const char *name, JsonType type, Presence presence);

Fields field_child(const Fields *fields, const char *name, Presence presence);
Fields field_element(const Fields *fields, const char *name, size_t index, Json element);

void field_bool(const Fields *fields, const char *name, Presence presence, bool *value);
void field_int(const Fields *fields, const char *name, int64_t *value);
void field_float(const Fields *fields, const char *name, Presence presence, double *value);
void field_string(const Fields *fields, const char *name, Presence presence, char *text, size_t size);

/* Note a fault unless the object is absent or `holds`. */
OS_PRINTF(3, 4) void fields_require(const Fields *fields, bool holds, const char *format, ...);
