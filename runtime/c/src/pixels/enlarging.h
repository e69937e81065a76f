/* Plain enlargement, by Catmull-Rom's cubic: what a model's result is mixed with, and what stands in for it. */
#pragma once

#include "base/basics.h"

/* Row `y` of a plane at `scale` times its size. `scratch` holds `width` + 4 floats. */
void enlarge_row(const float *plane, size_t height, size_t width, size_t scale, size_t y, float *scratch, float *row);
