// Peterson's lock as textbooks give it, with seq_cst throughout. x is the thread that must wait. Each
// thread enters twice, since a waiter is let in by x only when the other comes back for more.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    for (int entry = 0; entry < 2; entry++) {
        atomic_store_explicit(&round->flag[thread], 1, WEAK == 1 ? RELAXED : SEQ_CST);
        atomic_store_explicit(&round->x, thread, WEAK == 2 ? RELAXED : SEQ_CST);
        for (unsigned s = 1; atomic_load_explicit(&round->flag[!thread], WEAK == 3 ? RELAXED : SEQ_CST) &&
                             atomic_load_explicit(&round->x, WEAK == 4 ? RELAXED : SEQ_CST) == thread; s++)
            relax(s);
        round->data[0]++;
        atomic_store_explicit(&round->flag[thread], 0, WEAK == 5 ? RELAXED : SEQ_CST);
    }
    return 0;
}

static bool is_forbidden(struct round *round) { return round->data[0] != 4; }
