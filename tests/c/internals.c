/* Shows what libpnen's hidden parts make of their input, for the tests to judge. */
#include "backends/onnxruntime.h"
#include "backends/plan.h"
#include "backends/vulkan.h"
#include "base/files.h"
#include "engine/tiling.h"
#include "expect.h"
#include "export/weights.h"
#include "linux.h"

static void print_axis(Axis axis, const ModelSpec *spec) {
    for (size_t i = 0; i < axis.count; i++) {
        Span s = span_at(axis, i, spec);
        printf("%zu %zu %zu %zu %zu ", s.read.start, s.read.size, s.write.start, s.write.size, s.fade);
    }
    putchar('\n');
}

static void tiles(void) {
    ModelSpec spec = {.attention = "window"};
    size_t height, width, pixels, side;
    while (scanf("%zu %zu %zu %zu %zu %zu", &height, &width, &spec.align, &spec.context, &pixels, &side) == 6) {
        Grid grid = plan_tiles(height, width, &spec, pixels, side);
        print_axis(grid.rows, &spec);
        print_axis(grid.cols, &spec);
        print_axis(evened(grid.rows, &spec), &spec);
        print_axis(evened(grid.cols, &spec), &spec);
    }
}

/* For each driver and GPU on stdin, whether the providers in `folder` fit them; then whether they fit TensorRT 11. */
static void drivers(const char *folder) {
    Gpu gpu = {"Here", 0, 0, 0};
    while (scanf("%d %d %d", &gpu.cuda, &gpu.major, &gpu.minor) == 3)
        puts(check_cuda("it", linked_major(folder, CUDART), &gpu) ? pnen_last_error() : "fits");
    puts(check_provider(linked_major(folder, NVINFER), 110001) ? pnen_last_error() : "fits");
}

/* With the processors on stdin allowed, on the machine whose /proc and /sys are in the working directory. */
static void cores(void) {
    cpu_set_t allowed = {0};
    for (size_t cpu; scanf("%zu", &cpu) == 1;) CPU_SET(cpu, &allowed);
    printf("%d\n", linux_usable_cores(".", &allowed, sizeof allowed));
}

/* The adapter that Vulkan's loader shows, and the longest side for each number of bytes per pixel on stdin. */
static void adapter(void) {
    Adapter found;
    EXPECT_OK(find_adapter(&found));
    printf("%s %d %llu\n", found.name, found.software, (unsigned long long)found.buffer_limit);
    for (size_t bytes; scanf("%zu", &bytes) == 1;)
        printf("%zu\n", longest_side(found.buffer_limit, bytes, &(ModelSpec){.align = 128, .context = 128}));
}

static void prefix_hashes(Bytes content) {
    char hex[SHA256_HEX_SIZE];
    for (size_t size = 0; size <= content.size; size++) {
        sha256_hex((Bytes){content.data, size}, hex);
        puts(hex);
    }
}

/* The libraries say when they are loaded. */
static void preload_from(const char *packages) {
    ort.packages = path_of("%s", packages), ort.folder = path_of("%s/onnxruntime/capi", packages);
    preload_cuda();
    if (check_cudnn()) puts(pnen_last_error());
}

static void wrapped(Bytes content) {
    Bytes model;
    EXPECT_OK(wrap_plan(content, &(ModelSpec){.channels = 3}, NULL, &model));
    fwrite(model.data, 1, model.size, stdout);
    free_bytes(model);
}

/* The portable graph of a manifest in the working directory, as a back end is given it. */
static void portable(Bytes content) {
    Manifest parsed;
    Bytes graph = {NULL, 0};
    EXPECT_OK(parse_manifest(content, "m.json", &parsed));
    if (read_graph(&parsed, &parsed.portable, ".", &graph))
        puts(pnen_last_error());
    else
        fwrite(graph.data, 1, graph.size, stdout);
    free_bytes(graph);
    free_manifest(&parsed);
}

/* A line for each manifest, and for each TensorRT version and GPU on stdin whether its plan fits. */
static void manifest(Bytes content) {
    Manifest parsed;
    if (parse_manifest(content, "m.json", &parsed)) {
        printf("refused %s\n", pnen_last_error());
        return;
    }
    printf("accepted %zu", parsed.variant_count);
    for (size_t i = 0; i < parsed.variant_count; i++) printf(" %d", parsed.variants[i].trusted);
    putchar('\n');
    Gpu gpu = {"Here", 0, 0, 0};
    for (char version[32]; scanf("%31s %d %d", version, &gpu.major, &gpu.minor) == 3;)
        puts(check_plan(&parsed.plan, version, NULL, &gpu) ? pnen_last_error() : "fits");
    free_manifest(&parsed);
}

int main(int argc, char **argv) {
    EXPECT(argc > 1);
    if (same(argv[1], "tiles")) tiles();
    if (same(argv[1], "drivers")) drivers(".");
    if (same(argv[1], "cores")) cores();
    if (same(argv[1], "memory")) printf("%llu\n", (unsigned long long)linux_available_memory("."));
    if (same(argv[1], "adapter")) adapter();
    if (same(argv[1], "preload")) preload_from(".");
    for (int i = 2; i < argc; i++) {
        Bytes content;
        EXPECT_OK(read_file(argv[i], &content));
        if (same(argv[1], "hashes")) prefix_hashes(content);
        if (same(argv[1], "wrap")) wrapped(content);
        if (same(argv[1], "portable")) portable(content);
        if (same(argv[1], "manifest")) manifest(content);
        free_bytes(content);
    }
    return 0;
}
