// Publishes data with a relaxed swap: a bug that only trusting this code would hide.
// Its name looks like the C library's on purpose.
#include "../linux/check.h"

enum { ROUNDS = 50 };
static volatile int data[ROUNDS];
static int flag[ROUNDS];

__attribute__((noinline)) void __queue_publish(int i)
{
    data[i] = 1;
    __atomic_exchange_n(&flag[i], 1, __ATOMIC_RELAXED);
}

static void *receive(void *)
{
    for (int i = 0; i < ROUNDS; i++) {
        while (!__atomic_load_n(&flag[i], __ATOMIC_ACQUIRE)) {}
        if (!data[i]) exit(1);
    }
    return NULL;
}

int main(void)
{
    pthread_t receiver = spawn(receive, 0);
    for (int i = 0; i < ROUNDS; i++) __queue_publish(i);
    join(receiver);
}
