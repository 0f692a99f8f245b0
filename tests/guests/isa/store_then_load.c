// Two threads each store and then load, as in Dekker's lock, in a loop that gets warm and is translated.
// Usage: store_then_load FORM ROUNDS, where each form is a pair of instructions below.
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { PRIVATE_TURNS = 200 };

#define FORM(name, code)                                                                                          \
    static int name(int *mine, int *other, int value)                                                             \
    {                                                                                                             \
        int seen;                                                                                                 \
        __asm__ volatile(code : "=&r"(seen) : "r"(mine), "r"(other), "r"(value) : "memory");                      \
        return seen;                                                                                              \
    }

FORM(rcsc, "sw.rl %3,(%1); lw.aq %0,(%2)")
FORM(swap, "amoswap.w.rl zero,%3,(%1); lw.aq %0,(%2)")
FORM(reserved, "sw.rl %3,(%1); lr.w.aq %0,(%2)")
FORM(cas, "addi %0,%3,-1; amocas.w.rl %0,%3,(%1); lw.aq %0,(%2)")
FORM(both_ways, "sw %3,(%1); lw.aqrl %0,(%2)")
FORM(plain_store, "sw %3,(%1); lw.aq %0,(%2)")
FORM(plain_load, "sw.rl %3,(%1); lw %0,(%2)")
FORM(failed_cas, "sw %3,(%1); li %0,-1; amocas.w.aqrl %0,%3,(%2)")

#define NAMED(name) {#name, name}
static const struct form {
    const char *name;
    int (*run)(int *, int *, int);
} forms[] = {NAMED(rcsc),      NAMED(swap),        NAMED(reserved),   NAMED(cas),
             NAMED(both_ways), NAMED(plain_store), NAMED(plain_load), NAMED(failed_cas)}, *form = forms;

static struct side {
    _Alignas(4096) int flag;
    _Alignas(4096) int scratch[2];
    _Alignas(4096) atomic_int finished;
    int seen[2];
} sides[2];
static int rounds;

static void *work(void *argument)
{
    struct side *me = argument, *other = &sides[me == sides];
    for (int round = 1; round <= rounds; round++) {
        for (int turn = 0; turn < PRIVATE_TURNS; turn++)
            form->run(me->scratch, me->scratch + 1, turn);
        me->seen[round % 2] = form->run(&me->flag, &other->flag, round);
        me->finished = round;
        while (other->finished < round) {
        }
        if (me->seen[round % 2] < round && other->seen[round % 2] < round) {
            fprintf(stderr, "neither thread saw the other in round %d\n", round);
            exit(1);
        }
    }
    return 0;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    while (strcmp(form->name, argv[1]) != 0)
        form++;
    rounds = atoi(argv[argc - 1]);
    pthread_create(&thread, 0, work, sides + 1);
    work(sides);
    return pthread_join(thread, 0);
}
