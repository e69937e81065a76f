/* Pictures that repeat: the network sees the opposite side beyond each edge, and its result repeats too. */
#pragma once

#include "export/spec.h"
#include "pixels/picture.h"

/* Of repeats, on each side. */
size_t margin_of(const ModelSpec *spec);

/* A new picture: `picture` amid its own repeats. */
pnen_status surround(const Picture *picture, const ModelSpec *spec, Picture *surrounded);

/* Write one repeat from the `result` of a surrounded picture, which is spoiled. */
pnen_status cut_out(const Picture *result, const ModelSpec *spec, const Picture *output);
