// Relaxed read-modify-writes by other threads continue a release sequence, so an acquire that reads
// the last of them synchronises with its head.
#define THREADS 4
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        round->data[0] = 1;
        atomic_store_explicit(&round->x, 1, WEAK == 1 ? RELAXED : RELEASE);
        return 0;
    }
    if (thread < 3) {
        AWAIT(&round->x, thread, RELAXED);
        if (WEAK == 3) atomic_store_explicit(&round->x, thread + 1, RELAXED);
        else atomic_fetch_add_explicit(&round->x, 1, RELAXED);
        return 0;
    }
    AWAIT(&round->x, 3, WEAK == 2 ? RELAXED : ACQUIRE);
    return round->data[0];
}

static bool is_forbidden(struct round *round) { return !round->seen[3]; }
