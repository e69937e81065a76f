#include "host.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "os.h"

static const char LIBAVFILTER[] = "libavfilter.so.";

enum { LIBAVFILTER_OF_FFMPEG_6 = 9, UNPADDED_MULTIPLE = 16 };

void preload_onnxruntime(void) {
    const Path plugin = os_library_holding(LIBAVFILTER);
    const char *slash = strrchr(plugin.text, '/');
    if (*os_setting("PNEN_ONNXRUNTIME").text || !slash) return;
    const Path link = path_of("%.*s/" OS_ONNXRUNTIME, (int)(slash - plugin.text), plugin.text);
    os_load_library(os_real_path(link.text).text, NULL); /* by its real path, beside which its providers are */
}

void warn_of_padded_rows(const void *caller, size_t width) {
    const Path host = os_library_holding(caller);
    const char *name = width % UNPADDED_MULTIPLE ? strstr(host.text, LIBAVFILTER) : NULL;
    if (name && atoi(name + strlen(LIBAVFILTER)) < LIBAVFILTER_OF_FFMPEG_6)
        fprintf(stderr,
                "pnen: error: FFmpeg before 6.0 can garble frames of width %zu in any frei0r filter; use "
                "-vf 'pad=ceil(iw/16)*16:ih,frei0r=pnen,crop=%zu:ih:0:0'\n",
                width, width);
}
