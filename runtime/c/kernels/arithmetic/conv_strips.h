/* How the FP32 convolutions lay out their outputs: padded to a multiple of PADDING, and computed STRIP at a time. */
#ifndef PNEN_CONV_STRIPS_H
#define PNEN_CONV_STRIPS_H

#include "vectors/vectors.h"

enum { PADDING = LANES == 4 ? 8 : 16, STRIP = MOST_VECTORS * LANES };

#endif
