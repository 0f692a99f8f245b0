// Shared by the C guests. They are correct programs whose output does not depend on the schedule.
#pragma once
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition)                                                                          \
    do {                                                                                          \
        if (!(condition)) {                                                                       \
            fprintf(stderr, "%s:%d: %s is false (errno %d)\n", __FILE__, __LINE__, #condition, errno); \
            exit(1);                                                                              \
        }                                                                                         \
    } while (0)

// For calls that return -1 and set errno.
#define CHECK_FAILS(call, error) CHECK((call) == -1 && errno == (error))

static inline pthread_t spawn(void *(*body)(void *), long argument)
{
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, body, (void *)argument) == 0);
    return thread;
}

static inline long join(pthread_t thread)
{
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return (long)result;
}

// Runs body(0) to body(count - 1), each on its own thread, and sums their results.
static inline long run_threads(void *(*body)(void *), int count)
{
    pthread_t threads[count];
    long sum = 0;
    for (int i = 0; i < count; i++) threads[i] = spawn(body, i);
    for (int i = 0; i < count; i++) sum += join(threads[i]);
    return sum;
}

static inline struct timespec milliseconds_from_now(clockid_t clock, long milliseconds)
{
    struct timespec time;
    CHECK(clock_gettime(clock, &time) == 0);
    time.tv_nsec += milliseconds * 1000000;
    time.tv_sec += time.tv_nsec / 1000000000;
    time.tv_nsec %= 1000000000;
    return time;
}

static inline int has_passed(clockid_t clock, struct timespec deadline)
{
    struct timespec now = milliseconds_from_now(clock, 0);
    return now.tv_sec != deadline.tv_sec ? now.tv_sec > deadline.tv_sec : now.tv_nsec >= deadline.tv_nsec;
}
