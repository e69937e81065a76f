/* Sharing a chain among threads. A tall image is cut into bands, one for each thread, whose short turns stay in that
 * core's cache. Each band computes some lines above it again, so a short image is better taken by all in step. */
#include "os.h"
#include "turns.h"
#include "vectors/common.h"

enum { LEAST_TURNS = 4 };         /* of a band that pays */
enum { SHARED_PIXELS = 1 << 15 }; /* of a turn that all threads take together */

/* The turns that a thread has yet to take. */
typedef struct {
    ptrdiff_t next, end;
} band;

typedef struct {
    chain_job *job;
    OsLock lock;
    ptrdiff_t threads;
    band bands[MOST_THREADS];
} banded_job;

/* The next turn of a thread's band, or -1. Threads may come late or run slowly, so the first takes all
 * the turns, and one that has none takes half of the longest band, if that is worth its start. */
static ptrdiff_t take_turn(banded_job *all, band *own) {
    os_lock(&all->lock);
    if (own->next == own->end) {
        band *longest = own;
        for (band *other = all->bands; other < all->bands + all->threads; other++)
            if (other->end - other->next > longest->end - longest->next) longest = other;
        const ptrdiff_t taken = (longest->end - longest->next + 1 - all->job->chain->count / 2) / 2;
        if (taken > 0) *own = (band){longest->end - taken, longest->end}, longest->end -= taken;
    }
    const ptrdiff_t turn = own->next < own->end ? own->next++ : -1;
    os_unlock(&all->lock);
    return turn;
}

static void work_on_bands(void *untyped) {
    banded_job *all = untyped;
    const conv_chain *chain = all->job->chain;
    const ptrdiff_t turns = turns_per_image(all->job, TILE_LINES);
    os_lock(&all->lock);
    band *own = all->bands + all->threads++;
    if (own == all->bands) own->end = all->job->batch * turns;
    os_unlock(&all->lock);
    sweep s = {.job = all->job, .lines = TILE_LINES, .turns_held = 2};
    ptrdiff_t turn = take_turn(all, own);
    if (turn < 0 || !open_windows(&s)) return;
    for (ptrdiff_t expected = 0; turn >= 0; expected = turn + 1, turn = take_turn(all, own)) {
        s.image = turn / turns;
        for (ptrdiff_t back = turn == expected ? 0 : smaller(turn % turns, last_lag(chain)); back >= 0; back--)
            s.turn = turn % turns - back, run_turn(&s, chain->count - back);
    }
    close_windows(&s);
}

static void run_in_step(chain_job *job, const thread_team *team) {
    const ptrdiff_t lines = round_up(smaller(SHARED_PIXELS / job->width + 1, job->height), TILE_LINES);
    sweep s = {.job = job, .team = team, .lines = lines, .turns_held = 1};
    if (!open_windows(&s)) return;
    for (s.image = 0; s.image < job->batch; s.image++)
        for (s.turn = 0; s.turn < turns_per_image(job, lines); s.turn++) run_turn(&s, job->chain->count);
    close_windows(&s);
}

void run_chain(chain_job *job, const thread_team *team) {
    const ptrdiff_t turns = job->batch * turns_per_image(job, TILE_LINES);
    if (turns < LEAST_TURNS * team->threads) {
        run_in_step(job, team);
        return;
    }
    banded_job all = {.job = job, .lock = OS_LOCK_INIT};
    team->run(team->context, work_on_bands, &all, turns);
}
