/* One turn of a chain: each layer computes some lines, one line behind the layer before, whose last two lines it also
 * needs. Winograd's tiles lie on one grid however long the turns are, so their length does not change the result. */
#ifndef PNEN_TURNS_H
#define PNEN_TURNS_H

#include "chain.h"

enum { TILE_LINES = 4 };

/* A way through a job. Window i holds the input of layer i; the one after the last holds the changes. */
typedef struct {
    chain_job *job;
    const thread_team *team; /* NULL for this thread alone */
    ptrdiff_t lines;         /* of a turn: a multiple of TILE_LINES */
    ptrdiff_t lap;           /* the kept lines go back to the start of a window every so many turns */
    float *windows[MOST_LINKS + 1];
    ptrdiff_t image, turn;
} walk;

/* How many lines the last layer is behind. So many turns before its own reach its result. */
ptrdiff_t last_lag(const conv_chain *chain);
ptrdiff_t turns_per_image(const chain_job *job, ptrdiff_t lines);

/* If memory runs out, it tells the job and returns false. */
bool open_windows(walk *w);
void close_windows(walk *w);
/* The fold, if there is one, and the first `links` layers. */
void run_turn(const walk *w, ptrdiff_t links);

#endif
