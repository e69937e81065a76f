/* From the name of a back end to the one that serves it. */
#pragma once

#include "providers.h"

pnen_status probe_backend(const char *name, Path *description);

/* After a failure `*backend` is null. */
pnen_status open_backend(const Job *job, Backend **backend);

/* Refuse a back end on a GPU, if this process is a fork of one that had used a GPU. */
pnen_status check_fork(const char *name);
