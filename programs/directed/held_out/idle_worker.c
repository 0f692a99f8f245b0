// A worker says that it is idle, resets its counters, and looks for work a last time. The submitter wakes only an idle worker.
#include "../case.h"

enum { COUNTERS = HARD(150, 1) };
static long idle PAGE, pending PAGE, counters[COUNTERS] PAGE, parked, woken;
static pthread_barrier_t start;

static void *body(void *is_submitter)
{
    pthread_barrier_wait(&start);
    if (is_submitter) {
        compute(HARD(700, 0));
        WRITE(pending, 1);
        FENCE("w,r");
        woken = READ(idle);
    } else {
        WRITE(idle, 1);
        MISSING("w,r"); // BUG
        for (int i = 0; i < COUNTERS; i++) WRITE(counters[i], READ(counters[i]) / 2 + i);
        parked = !READ(pending);
    }
    return NULL;
}

int main(void)
{
    pthread_barrier_init(&start, NULL, 2);
    spawn(2, body);
    if (parked && !woken) FAIL("the worker sleeps with work pending");
}
