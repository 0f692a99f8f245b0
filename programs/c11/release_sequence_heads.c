// Each release read-modify-write heads a sequence of its own and continues the others, so one acquire
// synchronises with them all.
#define THREADS 3
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        round->data[0] = 1;
        atomic_fetch_add_explicit(&round->x, 1, RELEASE);
        return 0;
    }
    if (thread == 1) {
        round->data[1] = 1;
        atomic_fetch_add_explicit(&round->x, 1, WEAK == 1 ? RELAXED : WEAK == 3 ? ACQUIRE : RELEASE);
        return 0;
    }
    AWAIT(&round->x, 2, WEAK == 2 ? RELAXED : ACQUIRE);
    return round->data[0] + round->data[1];
}

static bool is_forbidden(struct round *round) { return round->seen[2] != 2; }
