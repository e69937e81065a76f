/* system FOLDER holds the promises of os.h, in a folder that is not there yet. It runs on Linux and on Windows. */
#include <locale.h>

#include "base/files.h"
#include "expect.h"

static void holds_text(const char *path, const char *text) {
    Bytes content;
    EXPECT_OK(read_file(path, &content));
    EXPECT(content.size == strlen(text) && !memcmp(content.data, text, content.size));
    free_bytes(content);
}

static void count(const char *name, void *names) {
    (void)name, ++*(int *)names;
}

static void files_are_written_and_read(const char *top) {
    const Path folder = path_of("%s/Größe 写真/%0200d/%0200d", top, 1, 2), file = path_of("%s/é😀.txt", folder.text);
    EXPECT(!os_replace_file(file.text, "", 0) && !*os_real_path(file.text).text);
    EXPECT(os_make_folders(folder.text) && os_make_folders(folder.text));
    EXPECT(os_replace_file(file.text, "first", 5) && os_replace_file(file.text, "2\r\n\x1a", 4));
    holds_text(file.text, "2\r\n\x1a");
    holds_text(os_real_path(file.text).text, "2\r\n\x1a");
    EXPECT(same(file_name(os_real_path(file.text).text), "é😀.txt"));
    EXPECT(os_kind_of(folder.text) == OS_FOLDER && is_file(file.text) && !os_make_folders(file.text));
    EXPECT(!os_replace_file(folder.text, "", 0));

    int names = 0; /* no draft is left behind */
    os_list_folder(folder.text, count, &names), os_list_folder(folder_of(folder.text).text, count, &names);
    EXPECT(names == 2);
    Bytes content;
    EXPECT_ERROR(read_file(folder.text, &content), PNEN_ERROR_MODEL, "it is not a file");
    EXPECT_ERROR(read_file(path_of("%s/写.json", top).text, &content), PNEN_ERROR_MODEL, "写.json: ");
}

static void wildcards_find_the_last_match(const char *top) {
    const Path folder = path_of("%s/[site]", top);
    static const char *const files[] = {"a/lib/x.so.1", "a/lib/x.so.2", "b/lib/x.so.1", "c/lib/y.so.1"};
    for (size_t i = 0; i < COUNT(files); i++) {
        const Path file = path_of("%s/%s", folder.text, files[i]);
        EXPECT(os_make_folders(folder_of(file.text).text) && os_replace_file(file.text, "", 0));
    }
#define FINDS(pattern, name) EXPECT(same(find_in(folder.text, pattern).text, path_of("%s/" name, folder.text).text))
    FINDS("a/lib/x.so.*", "a/lib/x.so.2");
    FINDS("*/lib/x.*", "b/lib/x.so.1");
    FINDS("*/lib/x*.2", "a/lib/x.so.2");
    FINDS("c/lib/y.so.1*", "c/lib/y.so.1");
    EXPECT(!*find_in(folder.text, "a/lib/x.so*so.1").text && !*find_in("", "*").text);
}

static void numbers_have_a_decimal_point(void) {
    if (!setlocale(LC_NUMERIC, "German")) setlocale(LC_NUMERIC, "de_DE.UTF-8"); /* where there is one */
    char *end;
    EXPECT(os_parse_number("1.25e1x", &end) == 12.5 && *end == 'x');
    EXPECT(os_parse_number("1,5", &end) == 1 && *end == ',');
}

int main(int argc, char **argv) {
    EXPECT(argc == 2);
    files_are_written_and_read(argv[1]);
    wildcards_find_the_last_match(argv[1]);
    numbers_have_a_decimal_point();

    os_default_setting("PNEN_TEST", "写真"), os_default_setting("PNEN_TEST", "later");
    EXPECT(same(os_setting("PNEN_TEST").text, "写真") && !*os_setting("PNEN_UNSET").text);
    void *aligned = os_allocate_aligned(100);
    EXPECT(aligned && (uintptr_t)aligned % 64 == 0);
    os_free_aligned(aligned);
    const double before = os_seconds();
    os_nap();
    EXPECT(os_seconds() > before);
    for (const double spent = os_thread_seconds(); os_thread_seconds() == spent;) EXPECT(os_seconds() < before + 60);
    return printf("%d\n%s\n", os_usable_cores(), os_cpu_model().text) < 0;
}
