/* Fetching pixels into the cache a few at a time, between the steps of a matrix product. The product leaves memory
 * idle, and the transforms around it would otherwise wait for every pixel. */
#ifndef PNEN_FETCH_H
#define PNEN_FETCH_H

#include "vectors/common.h"

/* The address is an integer, since a run may pass the end of its tensor. */
INLINE void fetch_run(const float *tensor, ptrdiff_t first, ptrdiff_t floats) {
    for (ptrdiff_t i = first; i < first + floats; i += LINE)
        __builtin_prefetch((const void *)((uintptr_t)tensor + (size_t)i * sizeof(float)), 0, 2);
}

/* The same run in each of four rows of a tensor, which may be NULL. */
typedef struct {
    const float *tensor;
    ptrdiff_t next, stop, row, each;
} fetch_rows;

/* To be fetched over `turns` calls of `fetch_some`. */
INLINE fetch_rows rows_to_fetch(const float *tensor, ptrdiff_t first, ptrdiff_t floats, ptrdiff_t row,
                                ptrdiff_t turns) {
    return (fetch_rows){tensor, first, tensor ? first + floats : first, row, round_up(floats / turns + 1, LINE)};
}

INLINE void fetch_some(fetch_rows *rows) {
    for (const ptrdiff_t stop = smaller(rows->next + rows->each, rows->stop); rows->next < stop; rows->next += LINE)
        for (int i = 0; i < 4; i++) fetch_run(rows->tensor, rows->next + i * rows->row, 1);
}

/* Any runs, one after another. Those that do not fit go unfetched. */
enum { MOST_RUNS = 32 };

typedef struct {
    const float *tensor;
    ptrdiff_t first, stop;
} listed_run;

typedef struct {
    listed_run runs[MOST_RUNS];
    ptrdiff_t count, floats; /* of all the runs */
    ptrdiff_t next, each;    /* the run that `fetch_listed` is in, and the floats of one call */
} fetch_list;

INLINE void list_run(fetch_list *list, const float *tensor, ptrdiff_t first, ptrdiff_t floats) {
    if (!tensor || list->count == MOST_RUNS) return;
    list->runs[list->count++] = (listed_run){tensor, first, first + floats};
    list->floats += floats;
}

INLINE void fetch_listed(fetch_list *list) {
    for (ptrdiff_t left = list->each; left > 0 && list->next < list->count;) {
        listed_run *run = list->runs + list->next;
        const ptrdiff_t floats = smaller(left, run->stop - run->first);
        fetch_run(run->tensor, run->first, floats);
        left -= floats;
        list->next += (run->first += floats) == run->stop;
    }
}

#endif
