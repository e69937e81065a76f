/* Racing the kernels against the stock graph, on a kind of CPU where nobody has timed them. */
#pragma once

#include "export/export_files.h"

enum { MOST_CONTENDERS = 8 };

/* Lets these variants for the CPU change places by their times, which are kept in the cache. Without a result the order
 * stands. Returns the file with the times if they were measured just now, and else the empty path. */
Path put_fastest_first(const Export *export, Variant *const variants[], size_t count);
