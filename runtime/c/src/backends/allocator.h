/* The pool, as onnxruntime's allocator for the CPU. Its own keeps for each session all that the session ever took. */
#pragma once

#include "onnxruntime.h"

pnen_status use_pool(OrtOptions *options);

/* About how much the run that this thread begins will hold; 0 when it ends. What is taken outside a run is weights. */
void expect_memory(size_t bytes);
