/* What C lacks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))

/* A view of memory that someone else owns. */
typedef struct {
    const uint8_t *data;
    size_t size;
} Bytes;

static inline bool same(const char *a, const char *b) {
    return strcmp(a, b) == 0;
}
static inline size_t smaller(size_t a, size_t b) {
    return a < b ? a : b;
}
static inline size_t larger(size_t a, size_t b) {
    return a > b ? a : b;
}
static inline size_t divide_up(size_t a, size_t b) {
    return (a + b - 1) / b;
}
