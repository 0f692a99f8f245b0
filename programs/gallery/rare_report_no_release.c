// A worker publishes one interim report, halfway through its job, with a relaxed store. RVWMO lets
// the flag overtake the report (W->W), so the thread that polls for it reads blank fields.
#include "../threads.h"
#include "simulation.h"
#include <stdatomic.h>

enum { STEPS = 700 };
static struct { unsigned long steps, state; } report;
static atomic_int reported;

static void reporter(void)
{
    struct simulation simulation = { .state = 1 };
    simulate(&simulation, STEPS / 2);
    report.steps = STEPS / 2;
    report.state = simulation.state;
#ifndef FIXED
    atomic_store_explicit(&reported, 1, memory_order_relaxed); // BUG
#else
    atomic_store_explicit(&reported, 1, memory_order_release);
#endif
    simulate(&simulation, STEPS / 2);
}

static void supervisor(void)
{
    struct simulation simulation = { .state = 2 };
    int step = 0;
    for (; step < STEPS && !atomic_load_explicit(&reported, memory_order_acquire); step++) simulate(&simulation, 1);
    for (unsigned s = 1; !atomic_load_explicit(&reported, memory_order_acquire); s++) relax(s);
    if (report.steps != STEPS / 2 || !report.state) FAIL("report: %lu steps, state %#lx", report.steps, report.state);
    simulate(&simulation, STEPS - step);
}

static void worker(int me) { me ? reporter() : supervisor(); }

int main(void) { run_threads(worker, 2); }
