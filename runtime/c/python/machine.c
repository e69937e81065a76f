/* What hardware.py cannot read from /proc and /sys, on systems that have neither. */
#include <stdio.h>

#include "os.h"

OS_EXPORTED int pnen_usable_cores(void) {
    return os_usable_cores();
}

OS_EXPORTED void pnen_cpu_model(char *model, size_t size) {
    snprintf(model, size, "%s", os_cpu_model().text);
}
