// Semaphores as a lock and as the counts of a bounded buffer; trywait and timedwait.
#include "check.h"
#include <semaphore.h>

enum { PAIRS = 2, ITEMS = 50, SLOTS = 3 };
static sem_t vacant, filled, guard;
static long slot[SLOTS], written, consumed;

static void *produce_or_consume(void *argument)
{
    long me = (long)argument, sum = 0;
    int producer = me < PAIRS;
    for (long i = 1; i <= ITEMS; i++) {
        CHECK(sem_wait(producer ? &vacant : &filled) == 0 && sem_wait(&guard) == 0);
        if (producer) slot[written++ % SLOTS] = me * ITEMS + i;
        else sum += slot[consumed++ % SLOTS];
        CHECK(sem_post(&guard) == 0 && sem_post(producer ? &filled : &vacant) == 0);
    }
    return (void *)sum;
}

int main(void)
{
    CHECK(sem_init(&vacant, 0, SLOTS) == 0 && sem_init(&filled, 0, 0) == 0 && sem_init(&guard, 0, 1) == 0);
    long sum = run_threads(produce_or_consume, 2 * PAIRS);
    int value;
    CHECK(sem_getvalue(&vacant, &value) == 0);
    printf("sum %ld, %d slots vacant\n", sum, value);
    CHECK(sum == PAIRS * ITEMS * (PAIRS * ITEMS + 1) / 2);

    struct timespec deadline = milliseconds_from_now(CLOCK_REALTIME, 5);
    CHECK_FAILS(sem_trywait(&filled), EAGAIN);
    CHECK_FAILS(sem_timedwait(&filled, &deadline), ETIMEDOUT);
    puts("an empty semaphore times out");
    return 0;
}
