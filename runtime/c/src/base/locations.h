/* Where things are, found from where libpnen itself is, so that an installed tree can be moved. */
#pragma once

#include "files.h"

/* `model` as a path; a bare name that is no file here is a shipped model's manifest. */
pnen_status resolve_model(const char *model, Path *path);

/* What to give os_load_library for onnxruntime. docs/c.md has the order; `package` is Python's, if known. */
Path locate_onnxruntime(const char *package);

/* The folder for results that can be computed again, as in cache.py. Empty if the environment names none. */
Path cache_folder(void);
