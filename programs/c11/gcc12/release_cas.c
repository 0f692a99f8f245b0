// Correct C11 that GCC 12 miscompiles. It orders a compare-and-swap by the failure order alone, so
// this release becomes a bare `lr.d; sc.d`. release_cas.litmus shows that RVWMO then allows the failure.
#define THREADS 2
#include "../rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        long expected = 0;
        round->data[0] = 1;
        return atomic_compare_exchange_strong_explicit(&round->x, &expected, 1, RELEASE, RELAXED);
    }
    AWAIT(&round->x, 1, ACQUIRE);
    return round->data[0];
}

static bool is_forbidden(struct round *round) { return !round->seen[1]; }
