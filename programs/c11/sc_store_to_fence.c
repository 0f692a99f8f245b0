// C++11 29.3p4: a load after a seq_cst fence sees the last seq_cst store that precedes
// the fence in the total order, or a later store.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        atomic_store_explicit(&round->x, 1, WEAK == 3 ? RELEASE : SEQ_CST);
        return atomic_load_explicit(&round->y, WEAK == 3 ? ACQUIRE : SEQ_CST);
    }
    atomic_store_explicit(&round->y, 1, SEQ_CST);
    atomic_thread_fence(WEAK == 1 ? RELAXED : WEAK == 2 ? ACQ_REL : SEQ_CST);
    return atomic_load_explicit(&round->x, RELAXED);
}

static bool is_forbidden(struct round *round) { return !round->seen[0] && !round->seen[1]; }
