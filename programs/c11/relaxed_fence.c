// C++11 29.8p5: a relaxed fence has no effect. It neither disturbs a release and an acquire, nor, in
// the twins, stands in for one.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        round->data[0] = 1;
        atomic_thread_fence(RELAXED);
        atomic_store_explicit(&round->x, 1, WEAK == 1 ? RELAXED : RELEASE);
        return 0;
    }
    AWAIT(&round->x, 1, WEAK == 2 ? RELAXED : ACQUIRE);
    atomic_thread_fence(RELAXED);
    return round->data[0];
}

static bool is_forbidden(struct round *round) { return !round->seen[1]; }
