#include "allocator.h"

#include "base/pool.h"

static _Thread_local size_t expected;
static OrtAllocator *stock;

void expect_memory(size_t bytes) {
    expected = bytes;
}

static void *take(OrtAllocator *self, size_t bytes) {
    void *memory = expected ? pool_take(bytes, expected) : pool_take_lasting(bytes);
    (void)self;
    /* onnxruntime would use a null pointer. It wants an exception, which its own allocator throws for us. */
    return memory ? memory : stock->Alloc(stock, (size_t)1 << 60);
}

static void give(OrtAllocator *self, void *memory) {
    (void)self;
    pool_give(memory);
}

static const OrtMemory *describe(const OrtAllocator *self) {
    (void)self;
    return ort.cpu_memory;
}

pnen_status use_pool(OrtOptions *options) {
    static OsLock lock = OS_LOCK_INIT;
    static OrtAllocator pooled = {ORT_PLAIN_ALLOCATOR, take, give, describe};
    os_lock(&lock);
    pnen_status status = stock ? PNEN_OK : checked(ort.GetAllocatorWithDefaultOptions(&stock));
    static bool registered;
    if (!status && !registered) registered = !checked(ort.RegisterAllocator(ort.env, &pooled));
    const bool usable = registered; /* not if the program around us shares an allocator of its own */
    os_unlock(&lock);
    return status || !usable ? status : checked(ort.AddSessionConfigEntry(options, "session.use_env_allocators", "1"));
}
