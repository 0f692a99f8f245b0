// Independent reads of independent writes: with seq_cst, two readers agree on which store came first.
#define THREADS 4
#include "rounds.h"

static long play(int thread, struct round *round)
{
    atomic_long *first = thread % 2 ? &round->y : &round->x, *second = thread % 2 ? &round->x : &round->y;
    if (thread < 2) {
        atomic_store_explicit(first, 1, SEQ_CST);
        return 0;
    }
    AWAIT(first, 1, WEAK == 1 ? RELAXED : WEAK == 2 ? ACQUIRE : SEQ_CST);
    return atomic_load_explicit(second, WEAK == 1 ? RELAXED : WEAK == 2 ? ACQUIRE : SEQ_CST);
}

static bool is_forbidden(struct round *round) { return !round->seen[2] && !round->seen[3]; }
