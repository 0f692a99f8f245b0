// Works alone after a first thread has ended. With an argument, it then has a store-buffering bug.
#include "../linux/check.h"

enum { ROUNDS = 50 };
static volatile int wrote[2][ROUNDS], saw[2][ROUNDS], work[1000];
static int arrived[ROUNDS];

static void *race(void *argument)
{
    long me = (long)argument;
    for (int i = 0; i < ROUNDS; i++) {
        __atomic_fetch_add(&arrived[i], 1, __ATOMIC_SEQ_CST);
        while (__atomic_load_n(&arrived[i], __ATOMIC_ACQUIRE) < 2) {}
        wrote[me][i] = 1;
        saw[me][i] = wrote[!me][i];
    }
    return NULL;
}

static void *nothing(void *argument) { return argument; }

int main(int argc, char **)
{
    join(spawn(nothing, 0));
    for (int i = 0; i < 1000000; i++) work[i % 1000] += i & 1;
    if (argc == 1) return 0;
    run_threads(race, 2);
    for (int i = 0; i < ROUNDS; i++) CHECK(saw[0][i] || saw[1][i]);
}
