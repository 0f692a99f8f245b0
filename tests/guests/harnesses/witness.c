// Tells what it was started with. Its first argument chooses what else it does.
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <time.h>

static volatile long counter;
static atomic_int never;

static void *count(void *unused) { return counter++, unused; }

static void *spin(void *unused) {
    while (!never) {}
    return unused;
}

int main(int argc, char **argv) {
    const char *how = argc > 1 ? argv[1] : "";
    pthread_t thread;
    if (!strcmp(how, "signal")) raise(atoi(argv[2]));
    if (!strcmp(how, "exit")) return atoi(argv[2]);
    if (!strcmp(how, "spin")) return pthread_create(&thread, 0, spin, 0), pthread_join(thread, 0);
    if (!strcmp(how, "race")) return pthread_create(&thread, 0, count, 0), counter++, pthread_join(thread, 0);
    if (!strcmp(how, "clock")) {
        struct timespec before, after;
        clock_gettime(CLOCK_MONOTONIC, &before);
        while (counter < 1000000) counter++;
        clock_gettime(CLOCK_MONOTONIC, &after);
        return printf("%ld", (after.tv_sec - before.tv_sec) * 1000000000 + after.tv_nsec - before.tv_nsec) < 0;
    }
    if (!strcmp(how, "write")) {
        // One seed in four fails if there is a second argument.
        unsigned draw = arc4random();
        mkdir("reports", 0777);
        FILE *file = fopen("reports/draft", "w");
        fprintf(file, "%u", draw), printf("%u", draw), fclose(file);
        rename("reports/draft", "reports/result");
        return argc > 2 && draw % 4 == 0;
    }
    struct utsname system;
    struct rlimit stack;
    uname(&system), getrlimit(RLIMIT_STACK, &stack);
    printf("%s %s %s %lu", argv[0], how, system.release, stack.rlim_cur);
    for (const char **name = (const char *[]){"A", "B", "C", 0}; *name; name++) printf(" %s", getenv(*name) ?: "-");
    return 0;
}
