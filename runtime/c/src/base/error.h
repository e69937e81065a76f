/* Failures: a status goes up the stack, and its message waits in the thread for pnen_last_error. */
#pragma once

#include "os.h"
#include "pnen.h"

enum { MESSAGE_SIZE = 2048 };

/* Set the message and return `status`. The arguments may include pnen_last_error(), to add to it. */
OS_PRINTF(2, 3) __attribute__((warn_unused_result)) pnen_status fail(pnen_status status, const char *format, ...);

pnen_status out_of_memory(void);

/* What pnen's Python package tells apart beyond the status. `fail` forgets it. */
typedef enum { NO_CAUSE, WRONG_MACHINE, NO_EXPORT } Cause;
pnen_status blame(Cause cause, pnen_status status);
Cause last_cause(void);

/* The length of the gist of another library's message, for "%.*s". */
int first_line(const char *message);

#define TRY(call)                                                                                                      \
    do {                                                                                                               \
        pnen_status tried = (call);                                                                                    \
        if (tried != PNEN_OK) return tried;                                                                            \
    } while (0)
