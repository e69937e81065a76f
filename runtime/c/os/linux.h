/* For tests, which lay out a /proc and a /sys of their own under `root`. */
#pragma once

#include <sched.h>
#include <stdint.h>

int linux_usable_cores(const char *root, const cpu_set_t *allowed, size_t size);
uint64_t linux_available_memory(const char *root);
