// A spin lock that is taken with a relaxed exchange, or with -DCAS a relaxed compare-and-swap.
// With -DNO_RELEASE it is taken properly, and a relaxed compare-and-swap frees it.
#include "../linux/check.h"
#include <stdatomic.h>

enum { ROUNDS = 50 };
static atomic_int locked;
static volatile long count;

static int swap(int from, int to)
{
    return atomic_compare_exchange_strong_explicit(&locked, &from, to, memory_order_relaxed, memory_order_relaxed);
}

static void *work(void *)
{
    for (int i = 0; i < ROUNDS; i++) {
#ifdef NO_RELEASE
        while (atomic_exchange_explicit(&locked, 1, memory_order_acquire)) {}
        count++;
        swap(1, 0);
#else
#ifdef CAS
        while (!swap(0, 1)) {}
#else
        while (atomic_exchange_explicit(&locked, 1, memory_order_relaxed)) {} // BUG
#endif
        count++;
        atomic_store_explicit(&locked, 0, memory_order_release);
#endif
    }
    return NULL;
}

int main(void)
{
    run_threads(work, 2);
    CHECK(count == 2 * ROUNDS);
}
