// Two threads count beside a main thread that waits. The argument chooses how that goes wrong.
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static atomic_int stop;
static atomic_long total, finished;
static long limit = -1;

static void *count(void *unused) {
    for (long own = 0; own != limit && !stop; own++) total++;
    finished++;
    return unused;
}

int main(int argc, char **argv) {
    const char *how = argc > 1 ? argv[1] : "";
    int has_watchdog = !strcmp(how, "watchdog");
    if (has_watchdog) limit = 3000000, alarm(2);
    pthread_t threads[2];
    for (int i = 0; i < 2; i++) pthread_create(&threads[i], 0, count, 0);
    if (!strcmp(how, "slow start")) for (volatile int i = 0; i < 4000000; i++) {}
    if (!has_watchdog) usleep(!strcmp(how, "brief") ? 100000 : 30000000), stop = 1;
    for (int i = 0; i < 2; i++) pthread_join(threads[i], 0);
    if (!strcmp(how, "late") || !strcmp(how, "brief")) return puts("FAIL: the last check"), 1;
    return finished != 2;
}
