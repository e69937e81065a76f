#include "implied.h"

#include <stdlib.h>

#include "base/error.h"

static const double HALF_SUMS_DB = 20;

static bool has_twin(const Variant *variant) {
    return same(variant->backend, "tensorrt") && !same(variant->precision, "int8") && variant->trusted;
}

static Variant twin_of(Variant variant, const Manifest *manifest) {
    for (const Variant *other = manifest->variants; other < manifest->variants + manifest->variant_count; other++)
        if (same(other->graph.name, variant.graph.name) && other->bytes_per_pixel > variant.bytes_per_pixel)
            variant.bytes_per_pixel = other->bytes_per_pixel;
    strcpy(variant.backend, "webgpu");
    if (same(variant.precision, "fp16")) variant.margin -= HALF_SUMS_DB;
    variant.trusted = variant.margin >= 0;
    return variant;
}

pnen_status add_webgpu(Manifest *manifest) {
    const Variant *listed = manifest->variants;
    size_t twins = 0, after = 0;
    for (size_t i = 0; i < manifest->variant_count; i++) {
        if (same(listed[i].backend, "webgpu")) return PNEN_OK;
        if (same(listed[i].backend, "tensorrt") || same(listed[i].backend, "cuda")) after = i + 1;
        twins += has_twin(&listed[i]);
    }
    if (!twins) return PNEN_OK;
    Variant *all = malloc((manifest->variant_count + twins) * sizeof *all);
    if (!all) return out_of_memory();
    memcpy(all, listed, after * sizeof *all);
    for (size_t i = 0, next = after; i < after; i++)
        if (has_twin(&listed[i])) all[next++] = twin_of(listed[i], manifest);
    memcpy(all + after + twins, listed + after, (manifest->variant_count - after) * sizeof *all);
    free(manifest->variants);
    manifest->variants = all, manifest->variant_count += twins;
    return PNEN_OK;
}
