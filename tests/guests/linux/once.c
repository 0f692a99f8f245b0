// pthread_once runs each initialiser one time, and every caller sees its work.
#include "check.h"

enum { THREADS = 4, TABLES = 16, ENTRIES = 8 };
static pthread_once_t once[TABLES];
static long table[TABLES][ENTRIES], calls[TABLES];
static _Thread_local int wanted;

static void fill(void)
{
    calls[wanted]++;
    if (wanted % 4 == 0) sched_yield();
    for (int i = 0; i < ENTRIES; i++) table[wanted][i] = wanted * i + 1;
}

static void *use_tables(void *argument)
{
    (void)argument;
    long sum = 0;
    for (wanted = 0; wanted < TABLES; wanted++) {
        CHECK(pthread_once(&once[wanted], fill) == 0);
        CHECK(calls[wanted] == 1);
        for (int i = 0; i < ENTRIES; i++) sum += table[wanted][i];
    }
    return (void *)sum;
}

int main(void)
{
    for (int i = 0; i < TABLES; i++) once[i] = (pthread_once_t)PTHREAD_ONCE_INIT;
    printf("sum %ld\n", run_threads(use_tables, THREADS));
    return 0;
}
