/* Everything that libpnen parses itself, as a libFuzzer target. Without LIBFUZZER defined it is a program:
 * fuzz ROUNDS FILE... feeds it seeded mutations of each file, and prints how many were accepted. */
#include "backends/plan.h"
#include "base/files.h"
#include "engine/tiling.h"
#include "expect.h"

static size_t accepted;

/* Whatever model is accepted must give tiles that cover an image. */
static void use(const ModelSpec *spec, uint64_t max_pixels, size_t max_side) {
    Axis cols = plan_tiles(70, 900, spec, max_pixels, max_side).cols;
    Span last = span_at(cols, cols.count - 1, spec);
    if (last.write.start + last.write.size != 900 || last.fade > last.write.size) abort();
    accepted++;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    Manifest manifest;
    GraphHeader header;
    if (parse_manifest((Bytes){data, size}, "fuzz.json", &manifest) == PNEN_OK) {
        use(&manifest.model, 1, manifest.plan.max_side);
        check_plan(&manifest.plan, "10.13.2", NULL, &(Gpu){.name = "GPU", .major = 8, .minor = 9});
        free_manifest(&manifest);
    }
    if (parse_graph_header((Bytes){data, size}, "fuzz.onnx", &header) == PNEN_OK)
        use(&header.model, (1 << 20) / header.variant.bytes_per_pixel, 0);
    return 0;
}

#ifndef LIBFUZZER
static size_t below(size_t limit) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (size_t)(state >> 33) % limit;
}

static size_t mutate(uint8_t *data, size_t size) {
    static const char *const words[] = {"\\ud83d\\ude00",
                                        "\\u0000",
                                        "\\u",
                                        "\\",
                                        "\"",
                                        "[[[[[[[[",
                                        "{\"",
                                        "null",
                                        "-",
                                        "0",
                                        "1e999",
                                        "99999999999999999999",
                                        "NaN",
                                        "\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x7F"};
    const char *word = words[below(COUNT(words))];
    size_t at = below(size), length = smaller(below(40), size - at);
    switch (below(8)) {
    case 0: return at + 1;
    case 1: memmove(data + at, data + at + length, size - at - length); return larger(size - length, 1);
    case 2: memmove(data + at, data + below(size - length + 1), length); return size;
    case 3: data[at] = (uint8_t)below(256); return size;
    case 4: data[at] ^= (uint8_t)(1 << below(8)); return size;
    default: memcpy(data + at, word, smaller(strlen(word), size - at)); return size;
    }
}

int main(int argc, char **argv) {
    for (int i = 2; i < argc; i++) {
        Bytes seed;
        EXPECT_OK(read_file(argv[i], &seed));
        for (int round = atoi(argv[1]); round > 0; round--) {
            uint8_t *data = memcpy(malloc(seed.size), seed.data, seed.size);
            size_t size = seed.size;
            for (size_t changes = 1 + below(3); changes; changes--) size = mutate(data, size);
            LLVMFuzzerTestOneInput(data = realloc(data, size), size); /* so that a byte too far is caught */
            free(data);
        }
        free_bytes(seed);
    }
    printf("%zu\n", accepted);
    return 0;
}
#endif
