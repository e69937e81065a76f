/* Choosing which variant of an export runs, and keeping the reason whenever that is not the one expected. */
#pragma once

#include "backends/backend.h"
#include "export/export_files.h"

/* A list of reasons joined by "; ". Adding one makes a new text, so that those handed out stay as they are. */
typedef struct Reasons {
    struct Reasons *earlier;
    size_t latest; /* where the last reason starts */
    char text[];
} Reasons;

typedef struct {
    Export export;
    const char *backend, *precision; /* null for auto */
    int threads;
    bool strict;
    pnen_log log;
    void *log_user;
    bool raced;
    size_t next;          /* the first variant not yet tried */
    Reasons *problems;    /* what should have worked and did not */
    Reasons *passed_over; /* what was never going to */
    pnen_status last_problem;
} Selection;

/* `selection` starts as zeros. Whatever the result, the caller frees it. */
pnen_status start_selection(Selection *selection, const char *model, const pnen_options *options);
void free_selection(Selection *selection);

/* Tell the caller's log function, if there is one. */
OS_PRINTF(3, 4) void say(const Selection *selection, pnen_level level, const char *format, ...);

/* Open any variant of the export, with the caller's options. */
pnen_status open_as_selected(const Selection *selection, const Variant *variant, Backend **backend);

/* Open the fastest variant not yet tried that works here. */
pnen_status open_next(Selection *selection, const Variant **variant, Backend **backend);

/* Note the failure that just happened as a cause for a fallback; in strict mode, refuse to fall back. */
pnen_status report(Selection *selection, pnen_status failure);
