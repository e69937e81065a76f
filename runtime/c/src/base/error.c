#include "error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static _Thread_local char last_error[MESSAGE_SIZE];
static _Thread_local Cause cause;

pnen_status blame(Cause found, pnen_status status) {
    cause = found;
    return status;
}

Cause last_cause(void) {
    return cause;
}

const char *pnen_last_error(void) {
    return last_error;
}

pnen_status fail(pnen_status status, const char *format, ...) {
    char message[MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    for (char *c = message; *c; c++) /* a name from a file must not break the line */
        if ((unsigned char)*c < ' ') *c = ' ';
    strcpy(last_error, message);
    return blame(NO_CAUSE, status);
}

pnen_status out_of_memory(void) {
    return fail(PNEN_ERROR_MEMORY, "out of memory");
}

int first_line(const char *message) {
    size_t length = strcspn(message, "\n");
    return length < 400 ? (int)length : 400;
}
