// Plays one small scenario many times, on fresh variables, and exits 1 if a round ends in a way that
// C11 forbids for the program as written. -DWEAK=n builds a twin with one ordering taken away.
// A program defines THREADS before it includes this, and then `play` and `is_forbidden`.
#pragma once
#include "../threads.h"
#include <stdatomic.h>
#include <stdbool.h>

#ifndef WEAK
#define WEAK 0
#endif

#define RELAXED memory_order_relaxed
#define ACQUIRE memory_order_acquire
#define RELEASE memory_order_release
#define ACQ_REL memory_order_acq_rel
#define SEQ_CST memory_order_seq_cst

// Spins until the object holds the value. A macro, so that the order is a constant.
#define AWAIT(object, value, order) \
    for (unsigned spins = 1; atomic_load_explicit(object, order) != (value); spins++) relax(spins)

enum { ROUNDS = 64 };

// All start as zero.
struct round {
    atomic_long x, y, flag[2];
    long data[2], seen[THREADS];
};

// One thread's part in a round. The result goes to seen[thread].
static long play(int thread, struct round *round);
static bool is_forbidden(struct round *round);

static struct round rounds[ROUNDS];

// The threads keep in step with relaxed operations only, which add no ordering of their own.
static void play_rounds(int thread)
{
    static atomic_int arrived;
    for (int i = 0; i < ROUNDS; i++) {
        atomic_fetch_add_explicit(&arrived, 1, RELAXED);
        for (unsigned s = 1; atomic_load_explicit(&arrived, RELAXED) < THREADS * (i + 1); s++) relax(s);
        rounds[i].seen[thread] = play(thread, &rounds[i]);
    }
}

int main(void)
{
    run_threads(play_rounds, THREADS);
    for (int i = 0; i < ROUNDS; i++)
        if (is_forbidden(&rounds[i])) FAIL("round %d ended in the forbidden outcome", i);
}
