/* More or less of a model's effect, from a graph that knows only one amount; see strength.py. */
#pragma once

#include "pnen.h"
#include "spec.h"

double least_strength(const ModelSpec *spec);
double most_strength(const ModelSpec *spec);

/* `name` is the model's, for the message. Every model serves 1. */
pnen_status check_strength(const ModelSpec *spec, double strength, const char *name);

/* Whether the model first runs at strength 1, and then at `strength` on that result. */
bool takes_two_passes(const ModelSpec *spec, double strength);

/* What a strength does to the only pass, or to the second. */
typedef struct {
    double gain;  /* of the stretch about mid-grey */
    double share; /* of the network's change that is kept */
} Dose;

/* For a strength that was checked. */
Dose dose_of(const ModelSpec *spec, double strength);

/* On the network's input, and on its `result`. `input` is as `apply_dose` left it; an enlarger has no use for it. */
void apply_dose(Dose dose, float *input, size_t count);
void finish_dose(Dose dose, float *result, const float *input, size_t count);
