// A lease's timed wait runs out 30 microseconds before its holder wakes to renew it. Either may back off, but not neither.
#include "../case.h"
#include <semaphore.h>
#include <time.h>

static struct timespec start;
static sem_t surrendered;
static long revoking PAGE, renewing PAGE, revoked, renewed;

static struct timespec after(long nanoseconds)
{
    nanoseconds += start.tv_nsec;
    return (struct timespec){start.tv_sec + nanoseconds / 1000000000, nanoseconds % 1000000000};
}

static void *body(void *is_holder)
{
    struct timespec deadline = after(3000000 + (is_holder ? HARD(30000, 0) : 0));
    if (is_holder) {
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &deadline, NULL);
        WRITE(renewing, 1);
        MISSING("w,r"); // BUG
        renewed = !READ(revoking);
        compute(HARD(0, 50));
    } else if (sem_clockwait(&surrendered, CLOCK_MONOTONIC, &deadline)) {
        WRITE(revoking, 1);
        FENCE("w,r");
        revoked = !READ(renewing);
    }
    return NULL;
}

int main(void)
{
    sem_init(&surrendered, 0, 0);
    for (int round = 0; round < HARD(1, 100); round++) {
        revoking = renewing = 0;
        clock_gettime(CLOCK_MONOTONIC, &start);
        spawn(2, body);
        if (revoked && renewed) FAIL("a revoked lease was renewed");
    }
}
