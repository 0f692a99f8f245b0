// What the Linux examples share: starting threads, waiting politely and reporting a failure.
#pragma once
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#define FAIL(...) (fprintf(stderr, __VA_ARGS__), fputc('\n', stderr), exit(1))

// The body of a spin loop, so that it also ends on a machine with fewer harts than threads.
static inline void relax(unsigned spins)
{
    if (spins % 32 == 0) sched_yield();
}

struct thread {
    pthread_t handle;
    void (*body)(int);
    int index;
};

static inline void *enter_thread(void *argument)
{
    struct thread *thread = (struct thread *)argument;
    thread->body(thread->index);
    return NULL;
}

// Runs body(0) on this thread and body(1) to body(count - 1) on new ones, and waits for them all.
static inline void run_threads(void (*body)(int), int count)
{
    struct thread *threads = (struct thread *)calloc(count, sizeof *threads);
    if (!threads) exit(2);
    for (int i = 1; i < count; i++) {
        threads[i].body = body;
        threads[i].index = i;
        if (pthread_create(&threads[i].handle, NULL, enter_thread, &threads[i])) exit(2);
    }
    body(0);
    for (int i = 1; i < count; i++) pthread_join(threads[i].handle, NULL);
    free(threads);
}
