// Dekker's lock with a fence after the first claim, but none after the claim is renewed. RVWMO lets
// the other's flag be read before the renewed claim is visible (W->R), so both threads enter.
#include "../threads.h"
#include <stdatomic.h>
#include <stdbool.h>

enum { ROUNDS = 800 };
static atomic_int wants[2], turn;
static long counter;

static void lock(int me)
{
    atomic_store_explicit(&wants[me], true, memory_order_relaxed);
    atomic_thread_fence(memory_order_seq_cst);
    for (unsigned s = 1; atomic_load_explicit(&wants[!me], memory_order_acquire); s++) {
        relax(s);
        if (atomic_load_explicit(&turn, memory_order_relaxed) == me) continue;
        atomic_store_explicit(&wants[me], false, memory_order_relaxed);
        while (atomic_load_explicit(&turn, memory_order_relaxed) != me) relax(++s);
        atomic_store_explicit(&wants[me], true, memory_order_relaxed); // BUG
#ifdef FIXED
        atomic_thread_fence(memory_order_seq_cst);
#endif
    }
}

static void unlock(int me)
{
    atomic_store_explicit(&turn, !me, memory_order_relaxed);
    atomic_store_explicit(&wants[me], false, memory_order_release);
}

static void worker(int me)
{
    for (int i = 0; i < ROUNDS; i++) {
        lock(me);
        counter++;
        unlock(me);
    }
}

int main(void)
{
    run_threads(worker, 2);
    if (counter != 2 * ROUNDS) FAIL("counter is %ld, expected %d", counter, 2 * ROUNDS);
}
