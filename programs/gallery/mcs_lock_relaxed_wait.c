// An MCS queue lock whose waiter spins with a relaxed load. A branch does not order later loads
// (R->R), so the waiter can read the counter from before its predecessor's critical section.
#include "../threads.h"
#include <stdatomic.h>
#include <stdbool.h>

enum { THREADS = 3, ROUNDS = 300 };
struct node { _Atomic(struct node *) next; atomic_int waiting; };
static _Atomic(struct node *) tail;
static long counter;

static void lock(struct node *mine)
{
    atomic_store_explicit(&mine->next, NULL, memory_order_relaxed);
    atomic_store_explicit(&mine->waiting, true, memory_order_relaxed);
    struct node *previous = atomic_exchange_explicit(&tail, mine, memory_order_acq_rel);
    if (!previous) return;
    atomic_store_explicit(&previous->next, mine, memory_order_release);
#ifdef FIXED
    for (unsigned s = 1; atomic_load_explicit(&mine->waiting, memory_order_acquire); s++) relax(s);
#else
    for (unsigned s = 1; atomic_load_explicit(&mine->waiting, memory_order_relaxed); s++) relax(s); // BUG
#endif
}

static void unlock(struct node *mine)
{
    struct node *next = atomic_load_explicit(&mine->next, memory_order_acquire);
    if (!next) {
        struct node *expected = mine;
        if (atomic_compare_exchange_strong(&tail, &expected, NULL)) return;
        for (unsigned s = 1; !(next = atomic_load_explicit(&mine->next, memory_order_acquire)); s++) relax(s);
    }
    atomic_store_explicit(&next->waiting, false, memory_order_release);
}

static void worker(int me)
{
    static struct node nodes[THREADS];
    for (int i = 0; i < ROUNDS; i++) {
        lock(&nodes[me]);
        counter++;
        unlock(&nodes[me]);
    }
}

int main(void)
{
    run_threads(worker, THREADS);
    if (counter != THREADS * ROUNDS) FAIL("counter is %ld, expected %d", counter, THREADS * ROUNDS);
}
