// A ticket lock that is handed on with a relaxed store. RVWMO lets that store overtake the
// critical section's (W->W), so the next holder reads a stale counter.
#include "../threads.h"
#include <stdatomic.h>

enum { THREADS = 3, ROUNDS = 400 };
static atomic_uint next_ticket, serving;
static long counter;

static void lock(void)
{
    unsigned ticket = atomic_fetch_add_explicit(&next_ticket, 1, memory_order_relaxed);
    for (unsigned s = 1; atomic_load_explicit(&serving, memory_order_acquire) != ticket; s++) relax(s);
}

static void unlock(void)
{
    unsigned next = atomic_load_explicit(&serving, memory_order_relaxed) + 1;
#ifdef FIXED
    atomic_store_explicit(&serving, next, memory_order_release);
#else
    atomic_store_explicit(&serving, next, memory_order_relaxed); // BUG
#endif
}

static void worker(int me)
{
    for (int i = 0; i < ROUNDS; i++) {
        lock();
        counter += me + 1;
        unlock();
    }
}

int main(void)
{
    run_threads(worker, THREADS);
    long expected = ROUNDS * THREADS * (THREADS + 1) / 2;
    if (counter != expected) FAIL("counter is %ld, expected %ld", counter, expected);
}
