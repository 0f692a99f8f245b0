// In C11 and C++11, a later store to the same object by the releasing thread continues its release
// sequence. C++20 withdrew this.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    atomic_long *later = WEAK == 2 ? &round->y : &round->x;
    if (thread == 0) {
        round->data[0] = 1;
        atomic_store_explicit(&round->x, 1, WEAK == 1 ? RELAXED : RELEASE);
        atomic_store_explicit(later, 2, RELAXED);
        return 0;
    }
    AWAIT(later, 2, ACQUIRE);
    return round->data[0];
}

static bool is_forbidden(struct round *round) { return !round->seen[1]; }
