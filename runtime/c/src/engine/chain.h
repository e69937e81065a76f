/* Pictures through an engine's models, one after the other. Between two, they are floats, so nothing is rounded. */
#pragma once

#include "lanes.h"
#include "model.h"

typedef struct {
    Model *models;
    size_t count;
    size_t scale; /* of all together */
    Lanes lanes;
} Chain;

/* A strength is for the models that have one of their own, or else for all. */
bool takes_strength(const Chain *chain, const Model *model);

/* `order` lacks only what differs from model to model, which is taken from `settings`. An output may overlap its input.
 */
pnen_status run_chain_on(Chain *chain, const pnen_settings *settings, Order order, Pair pairs[], size_t count);
