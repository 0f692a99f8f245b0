// Starting and reaping children.
#pragma once
#include "../linux/check.h"
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum { PAGE = 4096 };

// Runs the statements in a child, which then exits 0, and gives its id.
#define CHILD(...)                     \
    ({                                 \
        pid_t child_ = fork();         \
        CHECK(child_ >= 0);            \
        if (child_ == 0) {             \
            __VA_ARGS__;               \
            _exit(0);                  \
        }                              \
        child_;                        \
    })

// The exit code, or the negated number of the fatal signal.
static inline int reap(pid_t child)
{
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

static inline void *map_anonymous(size_t size, int flags)
{
    void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_ANONYMOUS | flags, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static inline void put(int fd, const char *text) { CHECK(write(fd, text, strlen(text)) == (long)strlen(text)); }

// Whether one read gives exactly this.
static inline int reads(int fd, const char *text)
{
    char buffer[256];
    return read(fd, buffer, sizeof buffer) == (long)strlen(text) && memcmp(buffer, text, strlen(text)) == 0;
}

// What `poll` finds, once it finds anything or the time is up.
static inline int polls(int fd, int events, int milliseconds)
{
    struct pollfd entry = {.fd = fd, .events = events};
    CHECK(poll(&entry, 1, milliseconds) >= 0);
    return entry.revents;
}
