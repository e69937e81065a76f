/* Paths, and reading a file whole. */
#pragma once

#include "basics.h"
#include "os.h"
#include "pnen.h"

const char *file_name(const char *path);
/* From the last dot of the file's name, or the empty string at its end. */
const char *file_suffix(const char *path);
Path without_suffix(const char *path);
Path folder_of(const char *path);

bool exists(const char *path);
bool is_file(const char *path);

/* The last file in `folder`, by name, that matches `pattern`; empty if there is none. Each name in the pattern may
 * hold one `*`. */
Path find_in(const char *folder, const char *pattern);

/* The caller frees `*content` with free_bytes. */
pnen_status read_file(const char *path, Bytes *content);
void free_bytes(Bytes bytes);
