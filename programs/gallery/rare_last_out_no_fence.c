// Two threads each finish half a job, say so, and merge the halves if the other is done too. RVWMO
// lets each look before its own word is visible (W->R), so nobody merges.
#include "../threads.h"
#include "simulation.h"
#include <stdatomic.h>

enum { STEPS = 500 };
static unsigned long half[2];
static atomic_int done[2];
static atomic_ulong merged;

static void worker(int me)
{
    struct simulation simulation = { .state = me + 1 };
    simulate(&simulation, STEPS);
    half[me] = simulation.state;
    atomic_store_explicit(&done[me], 1, memory_order_release); // BUG
#ifdef FIXED
    atomic_thread_fence(memory_order_seq_cst);
#endif
    if (atomic_load_explicit(&done[!me], memory_order_acquire))
        atomic_store_explicit(&merged, half[0] ^ half[1], memory_order_relaxed);
    simulate(&simulation, STEPS / 2);
}

int main(void)
{
    run_threads(worker, 2);
    if (merged != (half[0] ^ half[1])) FAIL("neither thread merged the halves");
}
