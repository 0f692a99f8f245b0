// A worker reads a borrowed buffer and hands it back, once, with a relaxed store. RVWMO lets the
// load be performed after that store (R->W), when the owner has already reused the buffer.
#include "../threads.h"
#include "simulation.h"
#include <stdatomic.h>

enum { STEPS = 700, OFFSET = 12345 };
static unsigned long buffer, offset_used;
static atomic_int returned;

static void borrower(void)
{
    struct simulation simulation = { .state = 1 };
    simulate(&simulation, STEPS / 2);
    unsigned long offset = buffer;
#ifndef FIXED
    atomic_store_explicit(&returned, 1, memory_order_relaxed); // BUG
#else
    atomic_store_explicit(&returned, 1, memory_order_release);
#endif
    offset_used = offset;
    simulation.state += offset;
    simulate(&simulation, STEPS / 2);
}

static void owner(void)
{
    struct simulation simulation = { .state = 2 };
    simulate(&simulation, STEPS / 2);
    for (unsigned s = 1; !atomic_load_explicit(&returned, memory_order_acquire); s++) relax(s);
    buffer = simulation.state;
    simulate(&simulation, STEPS / 2);
}

static void worker(int me) { me ? borrower() : owner(); }

int main(void)
{
    buffer = OFFSET;
    run_threads(worker, 2);
    if (offset_used != OFFSET) FAIL("the borrower read %lu, expected %d", offset_used, OFFSET);
}
