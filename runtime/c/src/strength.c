#include "strength.h"

#include <math.h>

#include "error.h"

/* Only to explain why an export of one of these has none. */
static const char *const TASKS_WITH_STRENGTH[] = {"l0", "wmf", "sd", "denoise", "denoise-blind"};

double least_strength(const ModelSpec *spec) {
    bool nothing_to_mix_with = spec->strength.mixes && spec->scale > 1;
    return has_strength(spec) && !nothing_to_mix_with ? spec->strength.low : 1;
}

double most_strength(const ModelSpec *spec) {
    return has_strength(spec) ? spec->strength.high : 1;
}

pnen_status check_strength(const ModelSpec *spec, double strength, const char *name) {
    const pnen_status bad = PNEN_ERROR_ARGUMENT;
    double low = least_strength(spec), high = most_strength(spec);
    if (low <= strength && strength <= high) return PNEN_OK;
    if (has_strength(spec))
        return fail(bad, "strength must be from %g to %g for %s, got %g", low, high, name, strength);
    for (size_t i = 0; i < COUNT(TASKS_WITH_STRENGTH); i++)
        if (same(spec->task, TASKS_WITH_STRENGTH[i]))
            return fail(bad, "%s has no strength: its export is older than that setting, so export it again", name);
    return fail(bad, "%s has no strength: the task %s has none", name, spec->task);
}

bool takes_two_passes(const ModelSpec *spec, double strength) {
    return strength > 1 && spec->strength.mixes && spec->scale == 1;
}

Dose dose_of(const ModelSpec *spec, double strength) {
    double high = spec->strength.high;
    if (takes_two_passes(spec, strength)) return (Dose){pow(high, -spec->strength.exponent), log(strength) / log(high)};
    if (spec->strength.mixes && strength < 1) return (Dose){1, strength};
    return (Dose){pow(strength, -spec->strength.exponent), 1};
}

static void stretch(float *values, size_t count, double gain) {
    if (gain == 1) return;
    float factor = (float)gain, offset = (float)((1 - gain) / 2);
    for (size_t i = 0; i < count; i++) values[i] = values[i] * factor + offset;
}

void apply_dose(Dose dose, float *input, size_t count) {
    stretch(input, count, dose.gain);
}

void finish_dose(Dose dose, float *result, const float *input, size_t count) {
    if (dose.share != 1)
        for (size_t i = 0; i < count; i++) result[i] = (result[i] - input[i]) * (float)dose.share + input[i];
    stretch(result, count, 1 / dose.gain);
}
