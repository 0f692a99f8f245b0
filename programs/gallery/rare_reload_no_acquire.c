// A worker looks for new settings between steps with a relaxed load, and they come once. RVWMO lets
// the settings be read before the flag (R->R), so the worker adopts blank ones.
#include "../threads.h"
#include "simulation.h"
#include <stdatomic.h>

enum { STEPS = 800, NEW_BATCH = 4 };
static struct settings { unsigned long seed, batch; } staged;
static atomic_int reload;

static void tuner(void)
{
    struct simulation trial = { .state = 1 };
    simulate(&trial, STEPS / 2);
    staged = (struct settings){ trial.state, NEW_BATCH };
    atomic_store_explicit(&reload, 1, memory_order_release);
    simulate(&trial, STEPS / 2);
}

static void solver(void)
{
    struct simulation simulation = { .state = 2 };
    int step = 0;
    for (unsigned s = 1;; s++) {
        if (step < STEPS) simulate(&simulation, 1), step++;
        else relax(s);
#ifdef FIXED
        if (atomic_load_explicit(&reload, memory_order_acquire)) break;
#else
        if (atomic_load_explicit(&reload, memory_order_relaxed)) break; // BUG
#endif
    }
    struct settings settings = staged;
    if (!settings.seed || settings.batch != NEW_BATCH) FAIL("reloaded seed %#lx, batch %lu", settings.seed, settings.batch);
    simulation.state = settings.seed;
    for (; step < STEPS; step += settings.batch) simulate(&simulation, settings.batch);
}

static void worker(int me) { me ? tuner() : solver(); }

int main(void) { run_threads(worker, 2); }
