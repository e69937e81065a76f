/* Putting a packed graph's weights back into it. */
#pragma once

#include "manifest.h"

/* A graph of the export in `folder`, verified and with its weights. The caller frees it. */
pnen_status read_graph(const Manifest *manifest, const File *graph, const char *folder, Bytes *whole);
