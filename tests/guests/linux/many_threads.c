// Far more threads than harts: passing a turn by yielding, spinning with no system call, and detached.
#include "check.h"
#include <stdatomic.h>

enum { THREADS = 24, SPINNERS = 5, DETACHED = 4 };
static atomic_long turn, spinning, finished;
static unsigned long digest;

static void *take_turn(void *argument)
{
    long me = (long)argument;
    while (atomic_load_explicit(&turn, memory_order_acquire) != me) sched_yield();
    digest = digest * 31 + me;
    atomic_store_explicit(&turn, me + 1, memory_order_release);
    return argument;
}

// With four harts, the last spinner starts only if another is preempted.
static void *spin(void *argument)
{
    atomic_fetch_add(&spinning, 1);
    while (atomic_load(&spinning) < SPINNERS) {}
    return argument;
}

static void *finish_alone(void *argument)
{
    CHECK(pthread_detach(pthread_self()) == 0);
    atomic_fetch_add(&finished, 1);
    return argument;
}

int main(void)
{
    printf("turns sum to %ld\n", run_threads(take_turn, THREADS));
    printf("digest %lx\n", digest);
    printf("spinners sum to %ld\n", run_threads(spin, SPINNERS));
    for (int i = 0; i < DETACHED; i++) spawn(finish_alone, 0);
    while (atomic_load(&finished) < DETACHED) usleep(100);
    puts("detached threads finished");
    return 0;
}
