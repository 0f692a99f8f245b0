// C++11 29.3p5: a seq_cst load that follows a seq_cst fence in the total order sees
// the stores before that fence, or later ones.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    if (thread == 0) {
        atomic_store_explicit(&round->x, 1, RELAXED);
        atomic_thread_fence(WEAK == 1 || WEAK == 3 ? RELAXED : SEQ_CST);
        return atomic_load_explicit(&round->y, WEAK == 3 ? ACQUIRE : SEQ_CST);
    }
    atomic_store_explicit(&round->y, 1, SEQ_CST);
    return atomic_load_explicit(&round->x, WEAK == 2 ? ACQUIRE : SEQ_CST);
}

static bool is_forbidden(struct round *round) { return !round->seen[0] && !round->seen[1]; }
