/* SHA-256 (FIPS 180-4), by which a manifest names its files. */
#pragma once

#include "basics.h"

enum { SHA256_HEX_SIZE = 65 };

void sha256_hex(Bytes content, char hex[SHA256_HEX_SIZE]);
