// The futex operations that pthreads leave out, inheriting mutexes, and cancellation.
#include "../linux/check.h"
#include <limits.h>
#include <linux/futex.h>
#include <sys/syscall.h>

static int first, second;
static pthread_mutex_t mutex;
static long counter;

static long futex(int *word, int operation, int value, long timeout, int *other, int value3)
{
    return syscall(SYS_futex, word, operation | FUTEX_PRIVATE_FLAG, value, timeout, other, value3);
}

static void *wait_for_bits(void *bits)
{
    return (void *)futex(&first, FUTEX_WAIT_BITSET, 0, 0, NULL, (long)bits);
}

// Moves `count` waiters to `second`, as they arrive.
static void requeue(int count)
{
    while (count > 0) {
        count -= futex(&first, FUTEX_CMP_REQUEUE, 0, INT_MAX, &second, 0);
        usleep(100);
    }
}

static void waiting(void)
{
    struct timespec brief = {.tv_nsec = 1000000};
    CHECK_FAILS(futex(&first, FUTEX_WAIT, 1, 0, NULL, 0), EAGAIN);
    CHECK_FAILS(futex(&first, FUTEX_WAIT, 0, (long)&brief, NULL, 0), ETIMEDOUT);
    CHECK_FAILS(futex(&first, FUTEX_CMP_REQUEUE, 0, 1, &second, 1), EAGAIN);
    pthread_t low = spawn(wait_for_bits, 1), high = spawn(wait_for_bits, 2);
    requeue(2);
    CHECK(futex(&first, FUTEX_WAKE, 2, 0, NULL, 0) == 0);
    CHECK(futex(&second, FUTEX_WAKE_BITSET, 2, 0, NULL, 2) == 1 && join(high) == 0);
    CHECK(futex(&first, FUTEX_WAKE_OP, 1, 1, &second, FUTEX_OP(FUTEX_OP_ADD, 5, FUTEX_OP_CMP_EQ, 0)) == 1);
    CHECK(join(low) == 0 && second == 5);
}

static void *count(void *)
{
    for (int i = 0; i < 50; i++) {
        CHECK(pthread_mutex_lock(&mutex) == 0);
        counter++;
        if (i % 8 == 0) sched_yield();
        CHECK(pthread_mutex_unlock(&mutex) == 0);
    }
    return NULL;
}

static void inheriting(void)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    CHECK(pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT) == 0);
    CHECK(pthread_mutex_init(&mutex, &attributes) == 0);
    run_threads(count, 3);
    CHECK(counter == 150);
}

static void count_cleanup(void *) { counter++; }

static void *sleep_for_ever(void *)
{
    pthread_cleanup_push(count_cleanup, NULL);
    pause();
    pthread_cleanup_pop(0);
    return NULL;
}

// The unwinder has to step through a signal frame.
static void cancelling(void)
{
    pthread_t sleeper = spawn(sleep_for_ever, 0);
    usleep(1000);
    CHECK(pthread_cancel(sleeper) == 0 && join(sleeper) == (long)PTHREAD_CANCELED && counter == 151);
}

int main(void)
{
    waiting();
    inheriting();
    cancelling();
    puts("futexes are as Linux has them");
}
