// A barrier between the phases of a stencil: each thread reads what its neighbours last wrote.
#include "check.h"

enum { THREADS = 4, PHASES = 20 };
static pthread_barrier_t barrier;
static unsigned long cell[2][THREADS] = { { 1, 2, 3, 4 } };

static void *step(void *argument)
{
    long me = (long)argument, serial = 0;
    for (int phase = 0; phase < PHASES; phase++) {
        const unsigned long *old = cell[phase % 2];
        cell[!(phase % 2)][me] = 3 * old[(me + 1) % THREADS] + old[(me + THREADS - 1) % THREADS] + phase;
        serial += pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD;
    }
    return (void *)serial;
}

int main(void)
{
    CHECK(pthread_barrier_init(&barrier, NULL, THREADS) == 0);
    CHECK(run_threads(step, THREADS) == PHASES);
    CHECK(pthread_barrier_destroy(&barrier) == 0);
    for (int i = 0; i < THREADS; i++) printf("cell %d is %lu\n", i, cell[PHASES % 2][i]);
    return 0;
}
