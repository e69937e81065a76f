/* What the binding needs of an engine beyond pnen.h. */
#pragma once

#include "pnen.h"

/* pnen_open, for a chain whose paths may hold commas. */
pnen_status open_engine(const char *const sources[], size_t count, const pnen_options *options, pnen_engine **engine);
