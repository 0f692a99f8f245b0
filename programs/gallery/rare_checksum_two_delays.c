// A calibration is announced with a relaxed store, in the belief that its checksum catches a stale
// read. It catches either stale word. When the announcement overtakes both stores at once (W->W,
// twice), the reader finds the old pair, which is consistent.
#include "../threads.h"
#include "simulation.h"
#include <stdatomic.h>

enum { STEPS = 700, UNCALIBRATED = 1 };
static atomic_ulong scale = UNCALIBRATED, checksum = ~(unsigned long)UNCALIBRATED;
static atomic_int calibrated;

static void calibrator(void)
{
    struct simulation simulation = { .state = 1 };
    simulate(&simulation, STEPS / 2);
    unsigned long measured = UNCALIBRATED + 1 + simulation.visits[0];
    atomic_store_explicit(&scale, measured, memory_order_relaxed);
    atomic_store_explicit(&checksum, ~measured, memory_order_relaxed);
#ifndef FIXED
    atomic_store_explicit(&calibrated, 1, memory_order_relaxed); // BUG
#else
    atomic_store_explicit(&calibrated, 1, memory_order_release);
#endif
    simulate(&simulation, STEPS / 2);
}

static unsigned long read_scale(void)
{
    for (unsigned s = 1;; s++) {
        unsigned long value = atomic_load_explicit(&scale, memory_order_relaxed);
        if (atomic_load_explicit(&checksum, memory_order_relaxed) == ~value) return value;
        relax(s);
    }
}

static void user(void)
{
    struct simulation simulation = { .state = 2 };
    simulate(&simulation, STEPS / 2);
    for (unsigned s = 1; !atomic_load_explicit(&calibrated, memory_order_acquire); s++) relax(s);
    if (read_scale() == UNCALIBRATED) FAIL("calibrated, but the scale is the old one");
    simulate(&simulation, STEPS / 2);
}

static void worker(int me) { me ? calibrator() : user(); }

int main(void) { run_threads(worker, 2); }
