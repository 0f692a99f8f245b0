// Readers of a table that writers change as a whole never see it half changed.
#include "check.h"

enum { WRITERS = 2, READERS = 3, ROUNDS = 40, ENTRIES = 4 };
static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static long table[ENTRIES];

static void *read_or_write(void *argument)
{
    for (int round = 0; round < ROUNDS; round++) {
        if ((long)argument < WRITERS) {
            CHECK(pthread_rwlock_wrlock(&lock) == 0);
            for (int i = 0; i < ENTRIES; i++) table[i] += i + 1;
        } else {
            CHECK(pthread_rwlock_rdlock(&lock) == 0);
            for (int i = 0; i < ENTRIES; i++) CHECK(table[i] == (i + 1) * table[0]);
        }
        if (round % 8 == 0) sched_yield();
        CHECK(pthread_rwlock_unlock(&lock) == 0);
    }
    return NULL;
}

static void *share_with_reader(void *argument)
{
    struct timespec deadline = milliseconds_from_now(CLOCK_REALTIME, 5);
    CHECK(pthread_rwlock_trywrlock(&lock) == EBUSY);
    CHECK(pthread_rwlock_timedwrlock(&lock, &deadline) == ETIMEDOUT);
    CHECK(pthread_rwlock_tryrdlock(&lock) == 0 && pthread_rwlock_unlock(&lock) == 0);
    return argument;
}

int main(void)
{
    run_threads(read_or_write, WRITERS + READERS);
    printf("table runs from %ld to %ld\n", table[0], table[ENTRIES - 1]);
    CHECK(table[0] == WRITERS * ROUNDS);

    CHECK(pthread_rwlock_rdlock(&lock) == 0);
    run_threads(share_with_reader, 1);
    puts("a reader admits readers and refuses writers");
    return 0;
}
