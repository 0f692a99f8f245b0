// Thread-local variables, errno and keys with destructors. The second wave reuses the first one's stacks.
#include "check.h"
#include <stdatomic.h>

enum { THREADS = 4, ROUNDS = 5 };
static _Thread_local long initialised = 100;
static _Thread_local _Alignas(64) char zeroed[200];
static pthread_key_t key;
static atomic_long destroyed;

static void destroy(void *value) { atomic_fetch_add(&destroyed, (long)value); }

static void *use_own_copies(void *argument)
{
    long me = (long)argument + 1;
    CHECK(initialised == 100 && zeroed[199] == 0 && pthread_getspecific(key) == NULL);
    CHECK(pthread_setspecific(key, (void *)me) == 0);
    errno = me;
    for (int i = 0; i < ROUNDS; i++) {
        initialised += me;
        zeroed[199]++;
        sched_yield();
    }
    CHECK(errno == me && zeroed[199] == ROUNDS && pthread_getspecific(key) == (void *)me);
    return (void *)initialised;
}

int main(void)
{
    CHECK(pthread_key_create(&key, destroy) == 0);
    initialised = -1;
    for (int wave = 0; wave < 2; wave++) printf("wave %d sums to %ld\n", wave, run_threads(use_own_copies, THREADS));
    printf("main still has %ld; destructors summed %ld\n", initialised, atomic_load(&destroyed));
    return 0;
}
