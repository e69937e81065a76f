#include "pnen.h"

#define QUOTED(number) #number
#define DOTTED(major, minor, patch) QUOTED(major) "." QUOTED(minor) "." QUOTED(patch)

const char *pnen_version(void) {
    return DOTTED(PNEN_VERSION_MAJOR, PNEN_VERSION_MINOR, PNEN_VERSION_PATCH);
}
