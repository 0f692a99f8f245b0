// C++11 29.3p6: a load after the later of two seq_cst fences sees the stores before
// the earlier one, or later stores.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        atomic_store_explicit(&round->x, 1, RELAXED);
        atomic_thread_fence(SEQ_CST);
        return atomic_load_explicit(&round->y, RELAXED);
    }
    atomic_store_explicit(&round->y, 1, RELAXED);
    atomic_thread_fence(WEAK == 1 ? RELAXED : WEAK == 2 ? ACQ_REL : SEQ_CST);
    return atomic_load_explicit(&round->x, RELAXED);
}

static bool is_forbidden(struct round *round) { return !round->seen[0] && !round->seen[1]; }
