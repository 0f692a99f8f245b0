// C++11 29.8p4: a release store synchronises with an acquire fence that follows a load of it.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        round->data[0] = 1;
        atomic_store_explicit(&round->x, 1, WEAK == 1 ? RELAXED : RELEASE);
        return 0;
    }
    AWAIT(&round->x, 1, RELAXED);
    atomic_thread_fence(WEAK == 2 ? RELAXED : WEAK == 3 ? RELEASE : ACQUIRE);
    return round->data[0];
}

static bool is_forbidden(struct round *round) { return !round->seen[1]; }
