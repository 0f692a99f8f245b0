// A hot ring with no release. Only one item in 100,000 differs from what its slot held.
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef RARITY
#define RARITY 100000
#endif

enum { SLOTS = 16, ITEMS = 4 * RARITY };
static long slots[SLOTS];
static atomic_long head, tail;

static long item(long i) { return i % SLOTS ? 0 : (i + RARITY / 2) / RARITY; }

static void *produce(void *unused)
{
    for (long i = 0; i < ITEMS; i++) {
        while (i - atomic_load_explicit(&tail, memory_order_acquire) == SLOTS) {}
        slots[i % SLOTS] = item(i);
        atomic_store_explicit(&head, i + 1, memory_order_relaxed); // BUG
    }
    return unused;
}

int main(void)
{
    pthread_t producer;
    pthread_create(&producer, NULL, produce, NULL);
    for (long i = 0; i < ITEMS; i++) {
        while (atomic_load_explicit(&head, memory_order_acquire) == i) {}
        if (slots[i % SLOTS] != item(i)) return fprintf(stderr, "item %ld is stale\n", i), 1;
        atomic_store_explicit(&tail, i + 1, memory_order_release);
    }
    pthread_join(producer, NULL);
}
