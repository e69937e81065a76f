/* The working memory of every engine in the process, and of onnxruntime on the CPU.
 *
 * Fresh pages cost about as much as a small network, so a stream of frames must find the last frame's again. Sharing
 * them lets the models of a chain live within one budget. What has lain unused for a second goes back to the system. */
#pragma once

#include <stddef.h>

/* Starts on a cache line; null if there is no memory. `expected` is about all that this run will hold at once. */
void *pool_take(size_t bytes, size_t expected);

/* The same, for what will be held for long. */
void *pool_take_lasting(size_t bytes);

/* Any thread may give back either kind. Null does nothing. */
void pool_give(void *memory);

/* Do not wait for the second to pass. */
void pool_trim(void);
