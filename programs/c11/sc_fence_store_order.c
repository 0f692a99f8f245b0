// C++11 29.3p7: a store after the later of two seq_cst fences follows, in modification order, the
// stores before the earlier one.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        atomic_store_explicit(&round->x, 1, RELAXED);
        atomic_thread_fence(SEQ_CST);
        atomic_store_explicit(&round->y, 2, RELAXED);
    } else {
        atomic_store_explicit(&round->y, 1, RELAXED);
        atomic_thread_fence(WEAK == 1 ? RELAXED : WEAK == 2 ? ACQUIRE : WEAK == 3 ? ACQ_REL : SEQ_CST);
        atomic_store_explicit(&round->x, 2, RELAXED);
    }
    return 0;
}

static bool is_forbidden(struct round *round) { return round->x == 1 && round->y == 1; }
