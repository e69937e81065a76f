/* Which of x86's instruction sets this process may use. */
#ifndef PNEN_X86_FEATURES_H
#define PNEN_X86_FEATURES_H

#include <stdbool.h>

bool has_avx2(void); /* and FMA */
bool has_avx512(void);
bool has_avx512_bf16(void);
/* Asks the system to switch AMX on, which makes the process's signal frames larger. So call it only to use AMX. */
bool has_amx(void);
bool is_amd(void);
bool is_intel(void);

#endif
