#include "memory.h"

#include "base/pool.h"

void restart_memory(Memory *memory) {
    forget_state(&memory->state);
    memory->frames = 0;
}

void free_memory(Memory *memory) {
    restart_memory(memory);
    for (size_t i = 0; i < COUNT(memory->outputs); i++) pool_give(memory->outputs[i]);
    *memory = (Memory){.frames = 0};
}

pnen_status prepare_memory(Memory *memory, const ModelSpec *spec, bool luma, Pair *pair) {
    const size_t height = pair->input.height, width = pair->input.width;
    const size_t planes = planes_of(&pair->input, spec, luma) / spec->channels * output_channels(spec);
    forget_state(&memory->state);
    if (memory->planes != planes || memory->height != height || memory->width != width || memory->luma != luma) {
        free_memory(memory);
        if ((uint64_t)height * width > PTRDIFF_MAX / sizeof(float) / planes) return out_of_memory();
        for (size_t i = 0; i < COUNT(memory->outputs); i++)
            if (!(memory->outputs[i] = pool_take_lasting(planes * height * width * sizeof(float))))
                return out_of_memory();
        memory->planes = planes, memory->height = height, memory->width = width, memory->luma = luma;
    }
    pair->last = memory->frames ? memory->outputs[(memory->frames - 1) % 2] : NULL;
    pair->next = memory->outputs[memory->frames++ % 2];
    return PNEN_OK;
}
