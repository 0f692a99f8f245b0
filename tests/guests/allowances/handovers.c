// Correct. Plain data changes hands through each of glibc's ways to synchronise.
#include "../linux/check.h"
#include <semaphore.h>

enum { THREADS = 3, ROUNDS = 6 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_barrier_t barrier;
static pthread_spinlock_t spin;
static sem_t semaphore;
static volatile long counts[6], pair[2], rounds[THREADS], turn, ready;
static long *mailbox;

static void prepare(void) { ready++; }

static void *work(void *argument)
{
    long me = (long)argument;
    pthread_once(&once, prepare);
    CHECK(ready == 1);
    for (long round = 1; round <= ROUNDS; round++) {
        pthread_mutex_lock(&mutex), counts[0]++, pthread_mutex_unlock(&mutex);
        while (pthread_mutex_trylock(&recursive)) sched_yield();
        counts[1]++, pthread_mutex_unlock(&recursive);
        pthread_spin_lock(&spin), counts[2]++, pthread_spin_unlock(&spin);
        while (sem_trywait(&semaphore)) sched_yield();
        counts[3]++, sem_post(&semaphore);
        flockfile(stdout), counts[4]++, funlockfile(stdout);
        pthread_rwlock_wrlock(&rwlock), pair[0]++, pair[1]++, counts[5]++, pthread_rwlock_unlock(&rwlock);
        pthread_rwlock_rdlock(&rwlock);
        CHECK(pair[0] == pair[1]);
        pthread_rwlock_unlock(&rwlock);

        // More blocks than the thread's cache holds, so that they reach another thread's fast bins.
        long *blocks = NULL;
        for (int i = 0; i < 10; i++) {
            long *block = malloc(16);
            block[0] = (long)blocks, block[1] = ~(long)block, blocks = block;
        }
        blocks = __atomic_exchange_n(&mailbox, blocks, __ATOMIC_ACQ_REL);
        for (long *next; blocks; blocks = next) {
            CHECK(blocks[1] == ~(long)blocks);
            next = (long *)blocks[0];
            *(volatile long *)blocks = 0;
            free(blocks);
        }

        pthread_mutex_lock(&mutex);
        while (turn % THREADS != me) pthread_cond_wait(&changed, &mutex);
        turn++, pthread_cond_broadcast(&changed), pthread_mutex_unlock(&mutex);
        rounds[me] = round;
        pthread_barrier_wait(&barrier);
        CHECK(rounds[(me + 1) % THREADS] == round);
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(void)
{
    pthread_barrier_init(&barrier, NULL, THREADS);
    pthread_spin_init(&spin, 0);
    sem_init(&semaphore, 0, 1);
    run_threads(work, THREADS);
    for (int i = 0; i < 6; i++) CHECK(counts[i] == THREADS * ROUNDS);
}
