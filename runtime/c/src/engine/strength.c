#include "strength.h"

#include <math.h>

#include "base/error.h"

/* Only to explain why an export of one of these stops at 1. */
static const char *const TASKS_WITH_STRENGTH[] = {"l0", "wmf", "sd", "denoise", "denoise-blind"};

static bool mixes_below_one(const ModelSpec *spec) {
    return !has_strength(spec) || spec->strength.mixes;
}

double least_strength(const ModelSpec *spec) {
    return mixes_below_one(spec) ? 0 : spec->strength.low;
}

double most_strength(const ModelSpec *spec) {
    return has_strength(spec) ? spec->strength.high : 1;
}

pnen_status check_strength(const ModelSpec *spec, double strength, const char *name) {
    const double low = least_strength(spec), high = most_strength(spec);
    if (low <= strength && strength <= high) return PNEN_OK;
    bool outdated = false;
    for (size_t i = 0; i < COUNT(TASKS_WITH_STRENGTH); i++) outdated |= same(spec->task, TASKS_WITH_STRENGTH[i]);
    return fail(PNEN_ERROR_ARGUMENT, "strength must be from %g to %g for %s, got %g%s", low, high, name, strength,
                outdated && !has_strength(spec) && strength > 1
                    ? "; its export is older than greater strengths, so export it again"
                    : "");
}

bool takes_two_passes(const ModelSpec *spec, double strength) {
    return strength > 1 && spec->strength.mixes && spec->scale == 1;
}

/* A second pass is always that of the highest strength, and a lower one keeps less of it. With a stretch for each, the
 * network's own errors would outweigh the difference between two strengths on a smooth picture. */
Dose dose_of(const ModelSpec *spec, double strength) {
    double high = spec->strength.high;
    if (takes_two_passes(spec, strength)) return (Dose){pow(high, -spec->strength.exponent), log(strength) / log(high)};
    if (mixes_below_one(spec) && strength < 1) return (Dose){1, strength};
    return (Dose){pow(strength, -spec->strength.exponent), 1};
}

bool frames_serve(const ModelSpec *spec, double strength) {
    if (strength >= 1) return !takes_two_passes(spec, strength);
    return has_strength(spec) && strength >= spec->strength.low && !(spec->strength.mixes && spec->scale > 1);
}

void stretch(float *values, size_t count, double gain) {
    if (gain == 1) return;
    float factor = (float)gain, offset = (float)((1 - gain) / 2);
    for (size_t i = 0; i < count; i++) values[i] = values[i] * factor + offset;
}
