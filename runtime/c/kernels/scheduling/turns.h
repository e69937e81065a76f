/* One turn of a chain: each layer computes some lines, one line behind the layer before, whose last two lines it also
 * needs. Winograd's tiles lie on one grid however long the turns are, so their length does not change the result. */
#ifndef PNEN_TURNS_H
#define PNEN_TURNS_H

#include "chain.h"

enum { TILE_LINES = 4 };

/* One pass down a job's images. Window i holds the lines that layer i is about to read. The one after the last holds
 * that layer's result for the gated exit. */
typedef struct {
    chain_job *job;
    const thread_team *team; /* NULL for this thread alone */
    ptrdiff_t lines;         /* of a turn: a multiple of TILE_LINES */
    ptrdiff_t turns_held;    /* a window fills over this many turns, and then its last lines are copied to its start */
    float *windows[MOST_LINKS + 1];
    ptrdiff_t image, turn;
} sweep;

/* How many lines the last layer is behind the chain's input. A band that starts in the middle of an image must first
 * repeat as many turns, since the lines of its first turn depend on them. */
ptrdiff_t last_lag(const conv_chain *chain);
ptrdiff_t turns_per_image(const chain_job *job, ptrdiff_t lines);

/* If memory runs out, it tells the job and returns false. */
bool open_windows(sweep *s);
void close_windows(sweep *s);
/* The unshuffle, if there is one, and the first `links` layers. */
void run_turn(const sweep *s, ptrdiff_t links);

#endif
