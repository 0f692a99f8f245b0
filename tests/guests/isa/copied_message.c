// A message is copied into a slot and out again, which the compiler does with vector loads and
// stores. The argument names the order that is left out: "publish", "receive", "free", or "none".
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MESSAGES = 30, WORDS = 8 };

struct message {
    long words[WORDS];
};

static struct message slot;
static atomic_long sent, freed;
static int fences_publish, fences_receive, fences_free;

__attribute__((noinline)) static void copy(struct message *restrict to, const struct message *restrict from)
{
    memcpy(to, from, sizeof *to);
}

static void *send_all(void *unused)
{
    static struct message next;
    for (long number = 1; number <= MESSAGES; number++) {
        for (int word = 0; word < WORDS; word++)
            next.words[word] = number;
        while (atomic_load_explicit(&freed, memory_order_acquire) != number - 1) {
        }
        copy(&slot, &next);
        if (fences_publish)
            atomic_thread_fence(memory_order_release);
        atomic_store_explicit(&sent, number, memory_order_relaxed);
    }
    return unused;
}

int main(int argc, char **argv)
{
    static struct message received;
    pthread_t sender;
    fences_publish = strcmp(argv[argc - 1], "publish");
    fences_receive = strcmp(argv[argc - 1], "receive");
    fences_free = strcmp(argv[argc - 1], "free");
    pthread_create(&sender, 0, send_all, 0);
    for (long number = 1; number <= MESSAGES; number++) {
        while (atomic_load_explicit(&sent, memory_order_relaxed) != number) {
        }
        if (fences_receive)
            atomic_thread_fence(memory_order_acquire);
        copy(&received, &slot);
        if (fences_free)
            atomic_thread_fence(memory_order_release);
        atomic_store_explicit(&freed, number, memory_order_relaxed);
        for (int word = 0; word < WORDS; word++) {
            if (((volatile long *)received.words)[word] != number) {
                fprintf(stderr, "message %ld holds %ld\n", number, received.words[word]);
                exit(1);
            }
        }
    }
}
