/* Which pictures take an export's graph or plan for frames, and what happens when that fails.
 *
 * Frames run on the back end that the model has chosen for other pictures, and are opened at the first one. */
#pragma once

#include "model.h"

/* Whether such a picture would take it. With `plan`, only if that is a plan, which has its own memory. */
bool takes_frames(Model *model, const Order *order, const Pair *pair, bool plan);

/* `*done` stays false if the picture does not fit, or if the variant failed and that may be a fallback. */
pnen_status try_frame(Model *model, const Order *order, const Pair *pair, bool *done);

/* Both pictures are on the GPU. */
pnen_status run_frame_on_device(Model *model, const Order *order, const Pair *pair);
