// A resource is returned under a spin lock, and the waiters are counted after the unlock. Unlocking is only a release.
#include "../case.h"

enum { ROUNDS = HARD(3, 300) };
static pthread_spinlock_t lock;
static pthread_barrier_t start;
static struct { long available, padding[7], waiters, more[7], signalled, waits; } pools[ROUNDS];

static void *body(void *is_waiter)
{
    for (int i = 0; i < HARD(5000, 0); i++) {
        pthread_spin_lock(&lock);
        pthread_spin_unlock(&lock);
    }
    for (int i = 0; i < ROUNDS; i++) {
        pthread_barrier_wait(&start);
        if (is_waiter) {
            compute(HARD(2500, i % 30));
            WRITE(pools[i].waiters, 1);
            FENCE("rw,rw");
            pools[i].waits = !READ(pools[i].available);
        } else {
            pthread_spin_lock(&lock);
            WRITE(pools[i].available, 1);
            pthread_spin_unlock(&lock);
            MISSING("rw,rw"); // BUG
            pools[i].signalled = READ(pools[i].waiters);
        }
    }
    return NULL;
}

int main(void)
{
    pthread_spin_init(&lock, PTHREAD_PROCESS_PRIVATE);
    pthread_barrier_init(&start, NULL, 2);
    spawn(2, body);
    for (int i = 0; i < ROUNDS; i++)
        if (pools[i].waits && !pools[i].signalled) FAIL("a waiter is never signalled");
}
