// Replaces malloc, so that glibc calls the program's code. Its lock is freed with no release.
#include "../linux/check.h"

static int locked;
static volatile size_t used;
static _Alignas(16) char heap[1 << 20];

void *malloc(size_t size)
{
    while (__atomic_exchange_n(&locked, 1, __ATOMIC_ACQUIRE)) {}
    size_t start = used;
    used = start + (size + 15) / 16 * 16;
    int held = 1;
    __atomic_compare_exchange_n(&locked, &held, 0, 0, __ATOMIC_RELAXED, __ATOMIC_RELAXED); // BUG
    return heap + start;
}

void free(void *) {}
void *calloc(size_t count, size_t size) { return malloc(count * size); }
void *realloc(void *old, size_t size) { return old ? memmove(malloc(size), old, size) : malloc(size); }

static void *allocate(void *argument)
{
    void *(*volatile call)(size_t) = malloc;
    volatile long *blocks[40];
    for (int i = 0; i < 40; i++) *(blocks[i] = call(8)) = (long)argument;
    for (int i = 0; i < 40; i++) CHECK(*blocks[i] == (long)argument);
    return NULL;
}

int main(void) { run_threads(allocate, 2); }
