// Two threads work for 200 million instructions. Then one hands over results with no release.
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

enum { RESULTS = 200 };
static long results[RESULTS];
static atomic_long count, published;

static void work(void)
{
    for (long round = 0; round < 20000; round++) {
        for (volatile int i = 0; i < 1000; i++) {}
        count++;
    }
}

static void *produce(void *unused)
{
    work();
    while (count != 40000) {}
    for (long i = 0; i < RESULTS; i++) {
        results[i] = i + 1;
        atomic_store_explicit(&published, i + 1, memory_order_relaxed); // BUG
    }
    return unused;
}

int main(void)
{
    pthread_t producer;
    pthread_create(&producer, NULL, produce, NULL);
    work();
    for (long i = 0; i < RESULTS; i++) {
        while (atomic_load_explicit(&published, memory_order_acquire) <= i) {}
        if (results[i] != i + 1) return fprintf(stderr, "result %ld is missing\n", i), 1;
    }
    pthread_join(producer, NULL);
}
