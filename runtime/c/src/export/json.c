#include "json.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "os.h"

enum { DEEPEST = 100 };

typedef struct {
    const uint8_t *at, *end;
} Cursor;

static Json value(Cursor *c, int depth);

static bool next_in(const Cursor *c, const char *set) {
    return c->at < c->end && *c->at && strchr(set, *c->at);
}

static bool take_one(Cursor *c, const char *set) {
    bool found = next_in(c, set);
    c->at += found;
    return found;
}

static bool take_word(Cursor *c, const char *word) {
    size_t length = strlen(word);
    if ((size_t)(c->end - c->at) < length || memcmp(c->at, word, length)) return false;
    c->at += length;
    return true;
}

static bool take_run(Cursor *c, const char *set) {
    const uint8_t *start = c->at;
    while (next_in(c, set)) c->at++;
    return c->at > start;
}

static void skip_space(Cursor *c) {
    take_run(c, " \t\r\n");
}
static bool take_digits(Cursor *c) {
    return take_run(c, "0123456789");
}

static bool take_mark(Cursor *c, const char *mark) {
    skip_space(c);
    return take_one(c, mark);
}

static JsonType number(Cursor *c) {
    take_one(c, "-");
    if (take_word(c, "Infinity")) return JSON_FLOAT;
    if (!take_one(c, "0") && !take_digits(c)) return JSON_ABSENT;
    bool fraction = take_one(c, ".");
    if (fraction && !take_digits(c)) return JSON_ABSENT;
    if (!take_one(c, "eE")) return fraction ? JSON_FLOAT : JSON_INT;
    take_one(c, "+-");
    return take_digits(c) ? JSON_FLOAT : JSON_ABSENT;
}

/* This and the next two start after the opening mark. */
static JsonType string(Cursor *c) {
    while (c->at < c->end && *c->at >= ' ') {
        uint8_t byte = *c->at++;
        if (byte == '"') return JSON_STRING;
        if (byte != '\\' || take_one(c, "\"\\/bfnrt")) continue;
        if (!take_one(c, "u")) break;
        for (int i = 0; i < 4; i++)
            if (!take_one(c, "0123456789abcdefABCDEF")) return JSON_ABSENT;
    }
    return JSON_ABSENT;
}

static JsonType array(Cursor *c, int depth) {
    if (take_mark(c, "]")) return JSON_ARRAY;
    do {
        if (!value(c, depth).type) return JSON_ABSENT;
    } while (take_mark(c, ","));
    return take_mark(c, "]") ? JSON_ARRAY : JSON_ABSENT;
}

static JsonType object(Cursor *c, int depth) {
    if (take_mark(c, "}")) return JSON_OBJECT;
    do {
        if (!take_mark(c, "\"") || !string(c) || !take_mark(c, ":") || !value(c, depth).type) return JSON_ABSENT;
    } while (take_mark(c, ","));
    return take_mark(c, "}") ? JSON_OBJECT : JSON_ABSENT;
}

static JsonType any(Cursor *c, int depth) {
    if (take_one(c, "{")) return object(c, depth + 1);
    if (take_one(c, "[")) return array(c, depth + 1);
    if (take_one(c, "\"")) return string(c);
    if (take_word(c, "true") || take_word(c, "false")) return JSON_BOOL;
    if (take_word(c, "null")) return JSON_NULL;
    return take_word(c, "NaN") ? JSON_FLOAT : number(c);
}

static Json value(Cursor *c, int depth) {
    skip_space(c);
    const uint8_t *start = c->at;
    JsonType type = depth <= DEEPEST ? any(c, depth) : JSON_ABSENT;
    return (Json){type, start, c->at};
}

Json json_parse(Bytes text) {
    Cursor c = {text.data, text.data + text.size};
    take_word(&c, "\xEF\xBB\xBF");
    Json root = value(&c, 0);
    skip_space(&c);
    return root.type && c.at == c.end ? root : (Json){JSON_ABSENT, c.at, c.at};
}

Json json_member(Json parent, const char *name) {
    Json found = {JSON_ABSENT, NULL, NULL};
    if (parent.type != JSON_OBJECT) return found;
    Cursor c = {parent.start + 1, parent.end};
    for (Json key; (key = value(&c, 0)).type; take_mark(&c, ",")) {
        take_mark(&c, ":");
        Json member = value(&c, 0);
        char text[32];
        if (json_string(key, text, sizeof text) && same(text, name)) found = member;
    }
    return found;
}

Json json_next(Json parent, Json previous) {
    Cursor c = {previous.type ? previous.end : parent.start + 1, parent.end};
    take_mark(&c, ",");
    return value(&c, 0);
}

bool json_bool(Json truth) {
    return *truth.start == 't';
}

int64_t json_int(Json integer) {
    bool negative = *integer.start == '-';
    int64_t size = 0;
    for (const uint8_t *at = integer.start + negative; at < integer.end; at++)
        size = size > (INT64_MAX - 9) / 10 ? INT64_MAX : size * 10 + (*at - '0');
    return negative ? -size : size;
}

double json_float(Json real) {
    char text[400];
    size_t length = (size_t)(real.end - real.start);
    if (length >= sizeof text) return (double)NAN;
    memcpy(text, real.start, length);
    text[length] = '\0';
    return os_parse_number(text, NULL);
}

static uint32_t hex4(const uint8_t *at) {
    const char digits[] = {(char)at[0], (char)at[1], (char)at[2], (char)at[3], '\0'};
    return (uint32_t)strtoul(digits, NULL, 16);
}

/* The bytes of the escape whose backslash was just taken, and their number. */
static size_t unescape(Cursor *c, uint8_t bytes[4]) {
    static const char letters[] = "\"\\/bfnrt", meanings[] = "\"\\/\b\f\n\r\t";
    if (!take_one(c, "u")) {
        bytes[0] = (uint8_t)meanings[strchr(letters, *c->at++) - letters];
        return 1;
    }
    uint32_t code = hex4(c->at);
    c->at += 4;
    if (code >> 10 == 0xD800 >> 10 && c->at[0] == '\\' && c->at[1] == 'u' && hex4(c->at + 2) >> 10 == 0xDC00 >> 10) {
        code = 0x10000 + ((code & 0x3FF) << 10) + (hex4(c->at + 2) & 0x3FF);
        c->at += 6;
    }
    if (code < 0x80 || code >> 7 == 0xDC80 >> 7) { /* the second is Python's spelling of a raw byte in a file name */
        bytes[0] = code ? (uint8_t)code : 1;       /* a NUL would cut the string short */
        return 1;
    }
    size_t count = code < 0x800 ? 2 : code < 0x10000 ? 3 : 4;
    for (size_t i = count - 1; i > 0; i--, code >>= 6) bytes[i] = (uint8_t)(0x80 | (code & 0x3F));
    bytes[0] = (uint8_t)(0xFF00u >> count | code);
    return count;
}

bool json_string(Json quoted, char *text, size_t size) {
    size_t length = 0;
    text[0] = '\0';
    for (Cursor c = {quoted.start + 1, quoted.end - 1}; c.at < c.end;) {
        uint8_t bytes[4] = {*c.at++};
        size_t count = bytes[0] == '\\' ? unescape(&c, bytes) : 1;
        if (length + count >= size) return false;
        memcpy(text + length, bytes, count);
        text[length += count] = '\0';
    }
    return true;
}
