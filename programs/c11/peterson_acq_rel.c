// Peterson's lock with the weakest orderings that suffice. x is the thread that must wait. Each thread
// enters twice, since a waiter is let in by x only when the other comes back for more.
#define THREADS 2
#include "rounds.h"

static long play(int thread, struct round *round)
{
    for (int entry = 0; entry < 2; entry++) {
        atomic_store_explicit(&round->flag[thread], 1, RELAXED);
        atomic_exchange_explicit(&round->x, thread, WEAK == 1 ? ACQUIRE : WEAK == 2 ? RELEASE : ACQ_REL);
        for (unsigned s = 1; atomic_load_explicit(&round->flag[!thread], WEAK == 3 ? RELAXED : ACQUIRE) &&
                             atomic_load_explicit(&round->x, WEAK == 4 ? RELAXED : ACQUIRE) == thread; s++)
            relax(s);
        round->data[0]++;
        atomic_store_explicit(&round->flag[thread], 0, WEAK == 5 ? RELAXED : RELEASE);
    }
    return 0;
}

static bool is_forbidden(struct round *round) { return round->data[0] != 4; }
