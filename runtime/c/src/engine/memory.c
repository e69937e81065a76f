#include "memory.h"

#include "base/pool.h"

void restart_memory(Memory *memory) {
    forget_state(&memory->state);
    memory->frames = 0;
}

void free_memory(Memory *memory) {
    restart_memory(memory);
    for (size_t i = 0; i < COUNT(memory->results); i++) pool_give(memory->results[i].of->data);
    *memory = (Memory){.frames = 0};
}

pnen_status prepare_memory(Memory *memory, const ModelSpec *spec, bool luma, Pair *pair) {
    const Picture like = {pair->input.width, pair->input.height, .colours = planes_of(&pair->input, spec, luma)};
    Picture *results = memory->results;
    forget_state(&memory->state);
    if (results[1].width != like.width || results[1].height != like.height || results[1].colours != like.colours ||
        !results[1].of->data || memory->luma != luma) {
        free_memory(memory);
        memory->luma = luma;
        for (size_t i = 0; i < 2; i++) TRY(new_picture(&like, like.width, like.height, FLOATS, true, results + i));
    }
    pair->last = memory->frames ? results + (memory->frames - 1) % 2 : NULL;
    pair->next = results + memory->frames++ % 2;
    return PNEN_OK;
}
