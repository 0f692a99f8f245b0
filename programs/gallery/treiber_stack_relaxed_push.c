// A Treiber stack whose push publishes the node with a relaxed compare-and-swap. RVWMO lets that
// overtake the node's initialisation (W->W), so a pop finds a blank value or a wrong successor.
// The mend is a fence because GCC 12 drops the release of a compare-and-swap (../c11/gcc12).
#include "../threads.h"
#include <stdatomic.h>

enum { THREADS = 3, ROUNDS = 400 };
// No node is used twice, so there is no ABA problem.
static struct node { _Atomic(struct node *) next; long value; } nodes[THREADS][ROUNDS];
static _Atomic(struct node *) top;
static long popped_sum[THREADS];

static void push(struct node *node, long value)
{
    node->value = value;
    struct node *old = atomic_load_explicit(&top, memory_order_relaxed);
    do {
        atomic_store_explicit(&node->next, old, memory_order_relaxed);
#ifdef FIXED
        atomic_thread_fence(memory_order_release);
#endif
    } while (!atomic_compare_exchange_weak_explicit(&top, &old, node, memory_order_relaxed, memory_order_relaxed)); // BUG
}

static struct node *pop(void)
{
    struct node *node = atomic_load_explicit(&top, memory_order_acquire);
    while (node) {
        struct node *next = atomic_load_explicit(&node->next, memory_order_relaxed);
        if (atomic_compare_exchange_weak_explicit(&top, &node, next, memory_order_acquire, memory_order_acquire)) break;
    }
    return node;
}

static void worker(int me)
{
    for (int i = 0; i < ROUNDS; i++) {
        push(&nodes[me][i], i + 1);
        struct node *node = pop();
        if (!node) FAIL("the stack is empty after a push");
        popped_sum[me] += node->value;
    }
}

int main(void)
{
    run_threads(worker, THREADS);
    long sum = 0, expected = THREADS * ROUNDS * (ROUNDS + 1) / 2;
    for (int i = 0; i < THREADS; i++) sum += popped_sum[i];
    if (sum != expected) FAIL("popped values sum to %ld, expected %ld", sum, expected);
}
