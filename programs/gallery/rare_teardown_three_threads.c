// One thread closes a service, a client enters unless it is closed, and a janitor frees it once it is
// closed and idle. The janitor has no fence between its two loads. RVWMO lets it see "idle" from
// before the client entered and "closed" from after (R->R), so it frees the service under the client.
#include "../threads.h"
#include "simulation.h"
#include <stdatomic.h>

enum { STEPS = 300 };
static atomic_int closed, in_use;
static unsigned long service = 1;

static void client(struct simulation *simulation)
{
    atomic_store(&in_use, 1);
    if (!atomic_load(&closed)) {
        simulate(simulation, STEPS / 10);
        if (!service) FAIL("the service was freed while in use");
    }
    atomic_store(&in_use, 0);
}

static void janitor(void)
{
    unsigned s = 1;
    while (!atomic_load_explicit(&closed, memory_order_relaxed)) relax(s++); // BUG
#ifdef FIXED
    atomic_thread_fence(memory_order_seq_cst);
#endif
    while (atomic_load_explicit(&in_use, memory_order_acquire)) relax(s++);
    service = 0;
}

static void worker(int me)
{
    struct simulation simulation = { .state = me + 1 };
    simulate(&simulation, STEPS);
    if (me == 0) client(&simulation);
    else if (me == 1) janitor();
    else atomic_store(&closed, 1);
    simulate(&simulation, STEPS / 2);
}

int main(void) { run_threads(worker, 3); }
