// C++11 29.8p3: a release fence synchronises with an acquire load that reads a store after the fence.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        round->data[0] = 1;
        atomic_thread_fence(WEAK == 1 ? RELAXED : RELEASE);
        atomic_store_explicit(&round->x, 1, RELAXED);
        return 0;
    }
    AWAIT(&round->x, 1, WEAK == 2 ? RELAXED : ACQUIRE);
    return round->data[0];
}

static bool is_forbidden(struct round *round) { return !round->seen[1]; }
