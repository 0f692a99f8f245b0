// Quiescent-state RCU whose readers fetch the grace period's number with a relaxed load. RVWMO lets
// the next load of the protected pointer run before it (R->R), so a reader vouches for a grace
// period and then uses the object that the period retired.
#include "../threads.h"
#include <limits.h>
#include <stdatomic.h>

enum { READERS = 2, READS = 2000, UPDATES = 300, ROUTES = 4 };
static struct route { long gateway, metric; } routes[ROUTES] = { { 1, 10 } };
static _Atomic(struct route *) current = routes;
static atomic_ulong grace_period, passed[READERS];

static void rcu_quiescent_state(int me)
{
#ifdef FIXED
    unsigned long period = atomic_load_explicit(&grace_period, memory_order_acquire);
#else
    unsigned long period = atomic_load_explicit(&grace_period, memory_order_relaxed); // BUG
#endif
    atomic_store_explicit(&passed[me], period, memory_order_release);
}

static void rcu_go_offline(int me) { atomic_store_explicit(&passed[me], ULONG_MAX, memory_order_release); }

static void synchronize_rcu(void)
{
    unsigned long period = atomic_fetch_add_explicit(&grace_period, 1, memory_order_release) + 1;
    for (int i = 0; i < READERS; i++)
        for (unsigned s = 1; atomic_load_explicit(&passed[i], memory_order_acquire) < period; s++) relax(s);
}

static void reader(int me)
{
    for (int i = 0; i < READS; i++) {
        struct route route = *atomic_load_explicit(&current, memory_order_acquire);
        if (!route.gateway || route.metric != 10 * route.gateway) FAIL("reader %d used a freed route", me);
        rcu_quiescent_state(me);
    }
    rcu_go_offline(me);
}

static void writer(void)
{
    for (long i = 1; i <= UPDATES; i++) {
        routes[i % ROUTES] = (struct route){ i + 1, 10 * (i + 1) };
        struct route *old = atomic_exchange_explicit(&current, &routes[i % ROUTES], memory_order_release);
        synchronize_rcu();
        *old = (struct route){ 0, 0 };
    }
}

static void worker(int me) { me < READERS ? reader(me) : writer(); }

int main(void) { run_threads(worker, READERS + 1); }
