/* What this machine's CPU offers; see hardware.py. */
#pragma once

#include <stdbool.h>

bool cpu_has_bf16(void);
bool cpu_has_vnni(void);
bool cpu_has_amx(void);

/* The cores that this process may use, which in a container can be far fewer than the machine has. */
int usable_cores(void);
int machine_cores(void);
