#include "fields.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/error.h"

void fields_require(const Fields *fields, bool holds, const char *format, ...) {
    if (holds || *fields->status || !fields->object.type) return;
    char message[MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    *fields->status = fail(PNEN_ERROR_MODEL, "%s", message);
}

Json field_value(const Fields *fields, const char *name, JsonType type, Presence presence) {
    Json member = json_member(fields->object, name), absent = {JSON_ABSENT, NULL, NULL};
    fields_require(fields, member.type || presence != REQUIRED, "%s has no %s", fields->where, name);
    if (!member.type || (member.type == JSON_NULL && presence == NULLABLE)) return absent;
    bool fits = type == JSON_FLOAT
                    ? (member.type == JSON_INT || member.type == type) && fabs(json_float(member)) < 1e300
                    : member.type == type;
    fields_require(fields, fits, "%s.%s has the wrong type", fields->where, name);
    return *fields->status ? absent : member;
}

Fields field_child(const Fields *fields, const char *name, Presence presence) {
    Fields child = {field_value(fields, name, JSON_OBJECT, presence), "", fields->status};
    snprintf(child.where, sizeof child.where, "%.44s.%.16s", fields->where, name);
    return child;
}

Fields field_element(const Fields *fields, const char *name, size_t index, Json element) {
    Fields child = {element, "", fields->status};
    snprintf(child.where, sizeof child.where, "%.16s.%.16s[%zu]", fields->where, name, index);
    fields_require(fields, element.type == JSON_OBJECT, "%s has the wrong type", child.where);
    return child;
}

void field_bool(const Fields *fields, const char *name, Presence presence, bool *value) {
    Json member = field_value(fields, name, JSON_BOOL, presence);
    if (member.type) *value = json_bool(member);
}

void field_int(const Fields *fields, const char *name, int64_t *value) {
    Json member = field_value(fields, name, JSON_INT, REQUIRED);
    if (member.type) *value = json_int(member);
}

void field_float(const Fields *fields, const char *name, Presence presence, double *value) {
    Json member = field_value(fields, name, JSON_FLOAT, presence);
    if (member.type) *value = json_float(member);
}

void field_string(const Fields *fields, const char *name, Presence presence, char *text, size_t size) {
    Json member = field_value(fields, name, JSON_STRING, presence);
    if (member.type) fields_require(fields, json_string(member, text, size), "%s.%s is too long", fields->where, name);
}
