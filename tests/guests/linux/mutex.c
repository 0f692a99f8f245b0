// Mutexes of each kind, trylock, timed lock and spin locks.
#include "check.h"

enum { THREADS = 4, ROUNDS = 60 };
static pthread_mutex_t plain = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_mutex_t checked = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static pthread_spinlock_t spin;
static long under_plain, under_recursive, under_checked, under_spin;

static void *count(void *argument)
{
    (void)argument;
    for (int i = 0; i < ROUNDS; i++) {
        if (pthread_mutex_trylock(&plain) != 0) CHECK(pthread_mutex_lock(&plain) == 0);
        under_plain++;
        if (i % 16 == 0) sched_yield();
        CHECK(pthread_mutex_unlock(&plain) == 0);

        CHECK(pthread_mutex_lock(&recursive) == 0 && pthread_mutex_lock(&recursive) == 0);
        under_recursive++;
        CHECK(pthread_mutex_unlock(&recursive) == 0);
        under_recursive++;
        CHECK(pthread_mutex_unlock(&recursive) == 0);

        CHECK(pthread_mutex_lock(&checked) == 0 && pthread_mutex_lock(&checked) == EDEADLK);
        under_checked++;
        CHECK(pthread_mutex_unlock(&checked) == 0);

        while (pthread_spin_trylock(&spin) != 0) sched_yield();
        under_spin++;
        CHECK(pthread_spin_unlock(&spin) == 0);
    }
    return NULL;
}

static void *be_refused(void *argument)
{
    struct timespec deadline = milliseconds_from_now(CLOCK_REALTIME, 5);
    CHECK(pthread_mutex_trylock(&checked) == EBUSY);
    CHECK(pthread_mutex_unlock(&checked) == EPERM);
    CHECK(pthread_mutex_timedlock(&checked, &deadline) == ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, deadline));
    return argument;
}

int main(void)
{
    CHECK(pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE) == 0);
    run_threads(count, THREADS);
    printf("plain %ld, recursive %ld, checked %ld, spin %ld\n", under_plain, under_recursive, under_checked, under_spin);
    CHECK(under_plain == THREADS * ROUNDS && under_recursive == 2 * under_plain);
    CHECK(under_checked == under_plain && under_spin == under_plain);

    CHECK(pthread_mutex_lock(&checked) == 0);
    run_threads(be_refused, 1);
    puts("a held mutex refuses others");
    return 0;
}
