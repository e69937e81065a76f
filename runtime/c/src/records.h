/* Typed fields from a JSON object. The first fault sticks, so a reader asks for every field and looks once. */
#pragma once

#include "json.h"
#include "os.h"
#include "pnen.h"

typedef struct {
    Json object;
    char where[64]; /* such as manifest.variants[2].check */
    pnen_status *status;
} Record;

/* A field that is left out keeps the value that it had. */
typedef enum { REQUIRED, OPTIONAL, NULLABLE } Presence;

/* The member, or an absent value if it may be and is left out, or if anything is at fault. */
Json record_field(const Record *record, const char *name, JsonType type, Presence presence);

Record record_child(const Record *record, const char *name, Presence presence);
Record record_element(const Record *record, const char *name, size_t index, Json element);

void record_bool(const Record *record, const char *name, Presence presence, bool *value);
void record_int(const Record *record, const char *name, int64_t *value);
void record_float(const Record *record, const char *name, Presence presence, double *value);
void record_string(const Record *record, const char *name, Presence presence, char *text, size_t size);

/* Note a fault unless the record is absent or `holds`. */
OS_PRINTF(3, 4) void record_require(const Record *record, bool holds, const char *format, ...);
