// A loader tells a scheduler that the input is there, with a relaxed store, and the scheduler starts
// a solver. RVWMO lets the input stay invisible (W->W) while the word passes through both of them.
#include "../threads.h"
#include "simulation.h"
#include <stdatomic.h>

enum { STEPS = 300 };
static unsigned long input;
static atomic_int loaded, started;

static void await(atomic_int *flag)
{
    for (unsigned s = 1; !atomic_load_explicit(flag, memory_order_acquire); s++) relax(s);
}

static void loader(struct simulation *simulation)
{
    input = simulation->state;
#ifndef FIXED
    atomic_store_explicit(&loaded, 1, memory_order_relaxed); // BUG
#else
    atomic_store_explicit(&loaded, 1, memory_order_release);
#endif
}

static void scheduler(void)
{
    await(&loaded);
    atomic_store_explicit(&started, 1, memory_order_release);
}

static void solver(struct simulation *simulation)
{
    await(&started);
    simulation->state = input;
    if (!simulation->state) FAIL("the solver started with no input");
}

static void worker(int me)
{
    struct simulation simulation = { .state = me + 1 };
    simulate(&simulation, STEPS);
    if (me == 0) scheduler();
    else if (me == 1) loader(&simulation);
    else solver(&simulation);
    simulate(&simulation, STEPS / 2);
}

int main(void) { run_threads(worker, 3); }
