// Each case has an ordering bug, marked BUG. -DFIXED mends it. -DEASY keeps the bug and takes away what hides it.
#pragma once

#define READ(x) (*(volatile __typeof__(x) *)&(x))
#define WRITE(x, value) (*(volatile __typeof__(x) *)&(x) = (value))
#define FENCE(sets) __asm__ volatile("fence " sets ::: "memory")
#define PAGE __attribute__((aligned(4096)))

#ifdef FIXED
#define MISSING(sets) FENCE(sets)
#else
#define MISSING(sets) __asm__ volatile("" ::: "memory")
#endif

#ifdef EASY
#define HARD(hard, easy) (easy)
#else
#define HARD(hard, easy) (hard)
#endif

static inline void compute(long rounds)
{
    for (unsigned long x = 1; rounds-- > 0;) {
        x = x * 6364136223846793005 + 1;
        __asm__ volatile("" : "+r"(x));
    }
}

#if __STDC_HOSTED__

#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define FAIL(...) (fprintf(stderr, __VA_ARGS__), fputc('\n', stderr), _exit(1))

// Runs `body` on `count` threads, each given its number, and joins them.
static inline void spawn(long count, void *(*body)(void *))
{
    pthread_t threads[count];
    for (long i = 0; i < count; i++) pthread_create(&threads[i], NULL, body, (void *)i);
    for (long i = 0; i < count; i++) pthread_join(threads[i], NULL);
}

#else

// A bare-metal case needs --harts 4.
enum { HARTS = 4 };

// Counts this hart out. Hart 0 waits for the others, and then sees all that they did.
static inline void join_harts(long hart)
{
    static long finished;
    FENCE("rw,w");
    __atomic_fetch_add(&finished, 1, __ATOMIC_RELAXED);
    while (hart == 0 && READ(finished) < HARTS) {}
    FENCE("r,rw");
}

#endif
