// A histogram is filled by a hot loop and then published, once, with a relaxed store. RVWMO lets
// the flag overtake the loop's last stores (W->W), so the reader's total falls short.
#include "../threads.h"
#include "simulation.h"
#include <stdatomic.h>

enum { BINS = 128, SAMPLES = 50000, STEPS = 600 };
static unsigned long histogram[BINS];
static atomic_int complete;

static void sampler(void)
{
    struct simulation simulation = { .state = 1 };
    unsigned long state = 3;
    for (int i = 0; i < SAMPLES; i++) histogram[next_random(&state) % BINS]++;
#ifndef FIXED
    atomic_store_explicit(&complete, 1, memory_order_relaxed); // BUG
#else
    atomic_store_explicit(&complete, 1, memory_order_release);
#endif
    simulate(&simulation, STEPS / 2);
}

static void reader(void)
{
    struct simulation simulation = { .state = 2 };
    simulate(&simulation, STEPS);
    for (unsigned s = 1; !atomic_load_explicit(&complete, memory_order_acquire); s++) relax(s);
    unsigned long total = 0;
    for (int i = 0; i < BINS; i++) total += histogram[i];
    if (total != SAMPLES) FAIL("the histogram holds %lu samples, expected %d", total, SAMPLES);
}

static void worker(int me) { me ? sampler() : reader(); }

int main(void) { run_threads(worker, 2); }
