/* Checking what the caller of pnen.h passes, in structs that may be those of an older or a newer release. */
#pragma once

#include "pixels/picture.h"

pnen_status null_argument(const char *name);

/* `given` may be null, for the defaults. */
pnen_status read_options(const pnen_options *given, pnen_options *options);
pnen_status read_settings(const pnen_settings *given, pnen_settings *settings);

/* Of an array whose elements have the size that the first one states. `role` names it in messages. */
pnen_status read_nth_picture(const pnen_picture *given, size_t index, const char *role, Picture *picture);
pnen_status picture_of(const pnen_image *image, const char *role, pnen_picture *picture);

/* Fill as much of the caller's struct as it has. */
pnen_status write_info(pnen_info known, pnen_info *given);
