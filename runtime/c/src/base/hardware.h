/* What this machine's CPU offers. */
#pragma once

#include <stdbool.h>

bool cpu_has_bf16(void);
bool cpu_has_vnni(void);
bool cpu_has_amx(void);
bool cpu_has_sha(void);
