// Blocks allocated by one thread and freed by another, through the thread cache, fast bins,
// ordinary bins and mmap. Then the heap and a mapping grow and shrink.
#include "check.h"
#include <malloc.h>
#include <stdatomic.h>

enum { THREADS = 3, BLOCKS = 60, LARGE = 1 << 20 };
static const size_t sizes[] = { 24, 24, 24, 56, 56, 200, 24, 1500, 24, 9000 };
static _Atomic(unsigned char *) mailbox[THREADS][BLOCKS];

static size_t size_of(int block) { return block == 31 ? LARGE : sizes[block % 10]; }

static void *exchange_blocks(void *argument)
{
    long me = (long)argument, next = (me + 1) % THREADS, sum = 0;
    for (int first = 0; first < BLOCKS; first += 20) {
        for (int i = first; i < first + 20; i++) {
            unsigned char *block = i % 10 == 3 ? calloc(1, size_of(i)) : malloc(size_of(i));
            CHECK(block && (i % 10 != 3 || block[8] == 0));
            block[0] = block[8] = block[size_of(i) - 1] = next + i + 1;
            atomic_store_explicit(&mailbox[next][i], block, memory_order_release);
        }
        for (int i = first; i < first + 20; i++) {
            unsigned char *block;
            while (!(block = atomic_load_explicit(&mailbox[me][i], memory_order_acquire))) sched_yield();
            if (i % 10 == 5) CHECK((block = realloc(block, 2 * size_of(i))));
            CHECK(block[0] == me + i + 1 && block[8] == block[0] && block[size_of(i) - 1] == block[0]);
            sum += block[0];
            free(block);
        }
    }
    return (void *)sum;
}

int main(void)
{
    printf("blocks sum to %ld\n", run_threads(exchange_blocks, THREADS));

    char *volatile heap[8];
    for (int i = 0; i < 8; i++) CHECK((heap[i] = malloc(100000)) && (heap[i][99999] = 1));
    for (int i = 0; i < 8; i++) free(heap[i]);
    malloc_trim(0);

    char *volatile mapped = malloc(4 * LARGE);
    CHECK(mapped);
    strcpy(mapped + 2 * LARGE, "kept across mremap");
    CHECK((mapped = realloc(mapped, 16 * LARGE)));
    puts(mapped + 2 * LARGE);
    free(mapped);
    return 0;
}
