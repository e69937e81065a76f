/* More or less of a model's effect, from a graph that knows only one amount. docs/python.md has the rules. */
#pragma once

#include "export/spec.h"
#include "pnen.h"

double least_strength(const ModelSpec *spec);
double most_strength(const ModelSpec *spec);

/* `name` is the model's, for the message. */
pnen_status check_strength(const ModelSpec *spec, double strength, const char *name);

/* A blind denoiser would undo a stretch by measuring the noise. So above 1 it first runs as it is, and only the second
 * pass is stretched: its input has no noise left. */
bool takes_two_passes(const ModelSpec *spec, double strength);

/* What a strength does to the only pass, or to the second. */
typedef struct {
    double gain;  /* of the stretch about mid-grey */
    double share; /* of the network's change that is kept */
} Dose;

/* For a strength that was checked. */
Dose dose_of(const ModelSpec *spec, double strength);

/* Whether the graph for frames, which applies the strength itself, serves this one. */
bool frames_serve(const ModelSpec *spec, double strength);

void stretch(float *values, size_t count, double gain);
