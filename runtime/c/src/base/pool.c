#include "pool.h"

#include "basics.h"
#include "os.h"

enum { CACHE_LINE = 64, LEAST_POOLED = 128 << 10 };
enum { LEAST_CHUNK = 64 << 20 }; /* so large that malloc maps it afresh, and unmaps it: untouched pages cost nothing */
enum { MOST_EXCESS = 8 };        /* a run leaves a chunk that much too large alone, so that it can expire */
static const double IDLE_SECONDS = 1;

/* Stands before each piece of a chunk, used or not, and before memory that is not pooled. */
typedef struct Block {
    _Alignas(CACHE_LINE) size_t size; /* with this header */
    struct Chunk *chunk;              /* or null */
    bool used;
} Block;

typedef struct Chunk {
    _Alignas(CACHE_LINE) size_t size; /* of the blocks that follow */
    size_t used;                      /* blocks */
    double last_used;
    struct Chunk *next;
} Chunk;

static OsLock lock = OS_LOCK_INIT;
static Chunk *chunks; /* the oldest first, so that a run repeats the places of the run before */
static bool sweeping;

static void start_child(void) {
    os_lock_init(&lock);
    chunks = NULL, sweeping = false;
}

__attribute__((constructor)) static void watch_forks(void) {
    os_on_fork(start_child);
}

static void free_idle_since(double time) {
    for (Chunk **link = &chunks, *chunk; (chunk = *link);) {
        if (chunk->used || chunk->last_used > time) {
            link = &chunk->next;
            continue;
        }
        *link = chunk->next;
        os_free_aligned(chunk);
    }
}

static void *sweep(void *unused) {
    OsSignal never = OS_SIGNAL_INIT;
    os_lock(&lock);
    while (chunks) {
        os_wait(&never, &lock, IDLE_SECONDS / 4);
        free_idle_since(os_seconds() - IDLE_SECONDS);
    }
    sweeping = false;
    os_unlock(&lock);
    return unused;
}

static Block *after(Block *block) {
    return (Block *)((char *)block + block->size);
}

/* The lowest place that fits. Free neighbours are joined on the way. */
static Block *carve(Chunk *chunk, size_t size) {
    Block *const end = (Block *)((char *)(chunk + 1) + chunk->size);
    for (Block *block = (Block *)(chunk + 1); block < end; block = after(block)) {
        while (!block->used && after(block) < end && !after(block)->used) block->size += after(block)->size;
        if (block->used || block->size < size) continue;
        const size_t rest = block->size - size;
        *block = (Block){size, chunk, true};
        if (rest) *after(block) = (Block){rest, chunk, false};
        chunk->used++;
        return block;
    }
    return NULL;
}

static Chunk *add_chunk(size_t size) {
    Chunk *chunk = os_allocate_aligned(sizeof *chunk + size), **link = &chunks;
    if (!chunk) return NULL;
    *chunk = (Chunk){.size = size};
    *(Block *)(chunk + 1) = (Block){size, chunk, false};
    while (*link) link = &(*link)->next;
    if (!sweeping) sweeping = os_start_thread(sweep, NULL);
    return *link = chunk;
}

static size_t block_size(size_t bytes) {
    return (divide_up(smaller(bytes, SIZE_MAX / 16), CACHE_LINE) + 1) * CACHE_LINE;
}

void *pool_take_lasting(size_t bytes) {
    Block *block = os_allocate_aligned(sizeof *block + smaller(bytes, SIZE_MAX / 16));
    if (block) block->chunk = NULL;
    return block ? block + 1 : NULL;
}

void *pool_take(size_t bytes, size_t expected) {
    if (bytes < LEAST_POOLED) return pool_take_lasting(bytes);
    const size_t size = block_size(bytes), roomy = larger(size, block_size(larger(expected, LEAST_CHUNK)));
    Block *block = NULL;
    os_lock(&lock);
    for (Chunk *chunk = chunks; chunk && !block; chunk = chunk->next)
        if (chunk->size / MOST_EXCESS <= roomy) block = carve(chunk, size);
    if (!block) {
        free_idle_since(os_seconds());
        Chunk *chunk = add_chunk(roomy);
        if (chunk || (chunk = add_chunk(size))) block = carve(chunk, size);
    }
    os_unlock(&lock);
    return block ? block + 1 : NULL;
}

void pool_give(void *memory) {
    Block *block = memory ? (Block *)memory - 1 : NULL;
    if (!block || !block->chunk) {
        os_free_aligned(block);
        return;
    }
    os_lock(&lock);
    block->used = false;
    if (!--block->chunk->used) block->chunk->last_used = os_seconds();
    os_unlock(&lock);
}

void pool_trim(void) {
    os_lock(&lock);
    free_idle_since(os_seconds());
    os_unlock(&lock);
}
