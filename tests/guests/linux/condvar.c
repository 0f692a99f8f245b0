// Condition variables: a bounded buffer, a broadcast, and timed waits on both clocks.
#include "check.h"

enum { PAIRS = 2, ITEMS = 40, SLOTS = 3, SLEEPERS = 3 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t not_full = PTHREAD_COND_INITIALIZER, not_empty = PTHREAD_COND_INITIALIZER;
static pthread_cond_t announced = PTHREAD_COND_INITIALIZER;
static long slot[SLOTS], written, consumed, announcement;

static void *produce_or_consume(void *argument)
{
    long me = (long)argument, sum = 0;
    for (long i = 1; i <= ITEMS; i++) {
        pthread_mutex_lock(&mutex);
        if (me < PAIRS) {
            while (written - consumed == SLOTS) pthread_cond_wait(&not_full, &mutex);
            slot[written++ % SLOTS] = me * ITEMS + i;
            pthread_cond_signal(&not_empty);
        } else {
            while (written == consumed) pthread_cond_wait(&not_empty, &mutex);
            sum += slot[consumed++ % SLOTS];
            pthread_cond_signal(&not_full);
        }
        pthread_mutex_unlock(&mutex);
    }
    return (void *)sum;
}

static void *await_announcement(void *argument)
{
    (void)argument;
    struct timespec deadline = milliseconds_from_now(CLOCK_REALTIME, 3600000);
    pthread_mutex_lock(&mutex);
    while (!announcement) CHECK(pthread_cond_timedwait(&announced, &mutex, &deadline) == 0);
    long heard = announcement;
    pthread_mutex_unlock(&mutex);
    return (void *)heard;
}

static void time_out(clockid_t clock)
{
    struct timespec deadline = milliseconds_from_now(clock, 5);
    int result;
    pthread_mutex_lock(&mutex);
    while ((result = pthread_cond_clockwait(&announced, &mutex, clock, &deadline)) == 0) {}
    pthread_mutex_unlock(&mutex);
    CHECK(result == ETIMEDOUT && has_passed(clock, deadline));
}

int main(void)
{
    long sum = run_threads(produce_or_consume, 2 * PAIRS);
    printf("consumed %ld items, sum %ld\n", consumed, sum);
    CHECK(sum == PAIRS * ITEMS * (PAIRS * ITEMS + 1) / 2);

    pthread_t sleepers[SLEEPERS];
    for (int i = 0; i < SLEEPERS; i++) sleepers[i] = spawn(await_announcement, 0);
    time_out(CLOCK_REALTIME);
    time_out(CLOCK_MONOTONIC);
    puts("timed out on both clocks");

    pthread_mutex_lock(&mutex);
    announcement = 42;
    pthread_mutex_unlock(&mutex);
    pthread_cond_broadcast(&announced);
    for (int i = 0; i < SLEEPERS; i++) printf("sleeper %d heard %ld\n", i, join(sleepers[i]));
    return 0;
}
