// Correct, but fails with --strict on Debian 12: glibc takes a free mutex with `lr.w; sc.w.aq`, which
// promises no acquire, so loads in the critical section can run before it. Either an increment is
// lost or glibc's own assertion that the mutex has no owner fails.
#include "check.h"

enum { THREADS = 2, ROUNDS = 400 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long counter;

static void *count(void *argument)
{
    for (int i = 0; i < ROUNDS; i++) {
        pthread_mutex_lock(&mutex);
        counter++;
        pthread_mutex_unlock(&mutex);
    }
    return argument;
}

int main(void)
{
    run_threads(count, THREADS);
    CHECK(counter == THREADS * ROUNDS);
    printf("counter %ld\n", counter);
    return 0;
}
