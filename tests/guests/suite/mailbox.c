// The test of the project that the manual's recipes are run on. It has a bug if BROKEN is set.
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

static atomic_int letter, ready;

static void *send_letters(void *is_broken) {
    for (int i = 1; i <= 50; i++) {
        atomic_store_explicit(&letter, i, memory_order_relaxed);
        if (!is_broken) atomic_thread_fence(memory_order_release);
        atomic_store_explicit(&ready, i, memory_order_relaxed);
    }
    return 0;
}

int main(void) {
    pthread_t sender;
    pthread_create(&sender, 0, send_letters, getenv("BROKEN"));
    for (int seen = 0; seen < 50;) {
        seen = atomic_load_explicit(&ready, memory_order_acquire);
        int stale_letter = atomic_load_explicit(&letter, memory_order_relaxed) < seen;
        assert(!stale_letter);
    }
    return pthread_join(sender, 0);
}
