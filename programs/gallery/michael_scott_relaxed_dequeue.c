// The Michael-Scott queue with counted links and recycled nodes. A dequeue must read the value before
// it moves the head, but moves it with a relaxed compare-and-swap. RVWMO lets the load be performed
// later (R->W), when another thread has already put the node to a new use.
#include "../threads.h"
#include <stdatomic.h>
#include <stdint.h>

enum { THREADS = 3, ROUNDS = 250, NIL = 0, FIRST_DUMMY = THREADS + 1 };

// A link is a node's index, with a count of changes in the upper half against ABA.
typedef uint64_t link_t;
static struct node { _Atomic link_t next; atomic_long value; } nodes[THREADS + 2];
static _Atomic link_t head = FIRST_DUMMY, tail = FIRST_DUMMY;
static long received[THREADS][ROUNDS];

static uint32_t target(link_t link) { return link; }
static link_t relink(link_t old, uint32_t node) { return ((old >> 32) + 1) << 32 | node; }

static int swing(_Atomic link_t *link, link_t old, uint32_t node)
{
    return atomic_compare_exchange_strong(link, &old, relink(old, node));
}

static void enqueue(uint32_t node, long value)
{
    atomic_store_explicit(&nodes[node].value, value, memory_order_relaxed);
    nodes[node].next = relink(nodes[node].next, NIL);
    for (;;) {
        link_t last = tail, next = nodes[target(last)].next;
        if (last != tail) continue;
        if (target(next) != NIL) {
            swing(&tail, last, target(next));
        } else if (swing(&nodes[target(last)].next, next, node)) {
            swing(&tail, last, node);
            return;
        }
    }
}

// Returns the old dummy node, which is now the caller's, or NIL if the queue is empty.
static uint32_t dequeue(long *out)
{
    for (;;) {
        link_t first = head, last = tail, next = nodes[target(first)].next;
        if (first != head) continue;
        if (target(first) == target(last)) {
            if (target(next) == NIL) return NIL;
            swing(&tail, last, target(next));
            continue;
        }
        link_t second = relink(first, target(next));
        long value = atomic_load_explicit(&nodes[target(next)].value, memory_order_relaxed);
#ifndef FIXED
        if (!atomic_compare_exchange_strong_explicit(&head, &first, second, memory_order_relaxed, memory_order_relaxed)) // BUG
#else
        if (!atomic_compare_exchange_strong(&head, &first, second))
#endif
            continue;
        *out = value;
        return target(first);
    }
}

static void worker(int me)
{
    uint32_t spare = me + 1;
    for (int i = 0; i < ROUNDS; i++) {
        enqueue(spare, me * ROUNDS + i);
        if ((spare = dequeue(&received[me][i])) == NIL) FAIL("the queue is empty after an enqueue");
    }
}

int main(void)
{
    static unsigned char seen[THREADS * ROUNDS];
    run_threads(worker, THREADS);
    for (int thread = 0; thread < THREADS; thread++)
        for (int i = 0; i < ROUNDS; i++)
            if (seen[received[thread][i]]++) FAIL("value %ld was dequeued twice", received[thread][i]);
}
