#include "files.h"

#include <stdlib.h>

#include "error.h"

const char *file_name(const char *path) {
    const char *name = path + strlen(path);
    while (name > path && !strchr(OS_SEPARATORS, name[-1])) name--;
    return name;
}

const char *file_suffix(const char *path) {
    const char *name = file_name(path), *dot = strrchr(name, '.');
    return dot && dot != name && dot[1] ? dot : name + strlen(name);
}

Path without_suffix(const char *path) {
    return path_of("%.*s", (int)(file_suffix(path) - path), path);
}

Path folder_of(const char *path) {
    const Path folder = path_of("%.*s", (int)(file_name(path) - path), path);
    const int length = (int)strlen(folder.text);
    if (!length) return path_of(".");
    const bool is_root = length == 1 || memchr(folder.text + length - 2, ':', 2); /* "/" or "C:/", which "C:" is not */
    return is_root ? folder : path_of("%.*s", length - 1, path);
}

bool exists(const char *path) {
    return os_kind_of(path) != OS_NOTHING;
}

bool is_file(const char *path) {
    return os_kind_of(path) == OS_FILE;
}

typedef struct {
    const char *folder, *pattern;
    const char *star, *rest; /* the `*` in the pattern's first name, and the end of that name */
    Path found;
} Search;

static void consider(const char *name, void *untyped) {
    Search *search = untyped;
    const size_t head = (size_t)(search->star - search->pattern), tail = (size_t)(search->rest - search->star - 1);
    const size_t length = strlen(name);
    if (length < head + tail || memcmp(name, search->pattern, head) ||
        memcmp(name + length - tail, search->star + 1, tail))
        return;
    Path match = path_of("%s/%s", search->folder, name);
    if (*search->rest) match = find_in(match.text, search->rest + 1);
    if (strcmp(match.text, search->found.text) > 0) search->found = match;
}

Path find_in(const char *folder, const char *pattern) {
    if (!*folder) return (Path){""};
    const char *star = strchr(pattern, '*');
    if (!star) {
        const Path only = path_of("%s/%s", folder, pattern);
        return exists(only.text) ? only : (Path){""};
    }
    const char *name = star;
    while (name > pattern && name[-1] != '/') name--;
    const Path start =
        name > pattern ? path_of("%s/%.*s", folder, (int)(name - pattern - 1), pattern) : path_of("%s", folder);
    Search search = {.folder = start.text, .pattern = name, .star = star, .rest = star + strcspn(star, "/")};
    os_list_folder(start.text, consider, &search);
    return search.found;
}

pnen_status read_file(const char *path, Bytes *content) {
    uint8_t *data;
    size_t size;
    switch (os_read_file(path, &data, &size)) {
    case OS_READ: *content = (Bytes){data, size}; return PNEN_OK;
    case OS_NO_MEMORY: return out_of_memory();
    case OS_NOT_A_FILE: return fail(PNEN_ERROR_MODEL, "cannot read %s: it is not a file", path);
    case OS_TOO_LARGE: return fail(PNEN_ERROR_MODEL, "cannot read %s: it is larger than 2 GiB", path);
    default: return fail(PNEN_ERROR_MODEL, "cannot read %s: %s", path, os_error().text);
    }
}

void free_bytes(Bytes bytes) {
    free((void *)bytes.data);
}
