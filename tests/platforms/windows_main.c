/* Starts a test program as it would start on Linux: with arguments in UTF-8, and stdin and stdout in binary. The
 * process keeps its code page, so a narrow call to Windows in libpnen would show. */
#include <fcntl.h>
#include <io.h>
#include <stdlib.h>
#include <windows.h>

int main(int argc, char **argv);

int wmain(int argc, wchar_t **wide) {
    char **argv = calloc(argc + 1, sizeof *argv);
    for (int i = 0; i < argc; i++) {
        const int size = WideCharToMultiByte(CP_UTF8, 0, wide[i], -1, NULL, 0, NULL, NULL);
        WideCharToMultiByte(CP_UTF8, 0, wide[i], -1, argv[i] = malloc(size), size, NULL, NULL);
    }
    _setmode(0, _O_BINARY);
    _setmode(1, _O_BINARY);
    return main(argc, argv);
}
