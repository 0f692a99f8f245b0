// Hazard pointers with no fence between announcing a pointer and checking that it is still current.
// RVWMO lets the check run first (W->R), so the writer frees an object that a reader goes on to use.
#include "../threads.h"
#include <stdatomic.h>
#include <stdbool.h>

enum { READERS = 2, READS = 1000, UPDATES = 500, OBJECTS = 8 };
static struct object { long version, negated; } pool[OBJECTS] = { { 1, -1 } };
static _Atomic(struct object *) current = pool, hazard[READERS];

static struct object *protect(int me)
{
    for (;;) {
        struct object *object = atomic_load_explicit(&current, memory_order_relaxed);
        atomic_store_explicit(&hazard[me], object, memory_order_release); // BUG
#ifdef FIXED
        atomic_thread_fence(memory_order_seq_cst);
#endif
        if (atomic_load_explicit(&current, memory_order_acquire) == object) return object;
    }
}

static void reader(int me)
{
    for (int i = 0; i < READS; i++) {
        struct object seen = *protect(me);
        atomic_store_explicit(&hazard[me], NULL, memory_order_release);
        if (!seen.version || seen.negated != -seen.version) FAIL("reader %d used a freed object", me);
    }
}

static bool is_hazardous(const struct object *object)
{
    for (int i = 0; i < READERS; i++)
        if (atomic_load_explicit(&hazard[i], memory_order_acquire) == object) return true;
    return false;
}

// Frees, by blanking, the retired objects that no reader has announced. Returns how many are left.
static int reclaim(struct object **retired, int count)
{
    int kept = 0;
    atomic_thread_fence(memory_order_seq_cst);
    for (int i = 0; i < count; i++) {
        if (is_hazardous(retired[i])) retired[kept++] = retired[i];
        else *retired[i] = (struct object){ 0, 0 };
    }
    return kept;
}

static void writer(void)
{
    struct object *retired[OBJECTS];
    for (int version = 2, count = 0, slot = 0; version <= UPDATES; version++) {
        while (pool[slot].version) slot = (slot + 1) % OBJECTS;
        pool[slot] = (struct object){ version, -version };
        retired[count++] = atomic_exchange_explicit(&current, &pool[slot], memory_order_release);
        count = reclaim(retired, count);
    }
}

static void worker(int me) { me < READERS ? reader(me) : writer(); }

int main(void) { run_threads(worker, READERS + 1); }
