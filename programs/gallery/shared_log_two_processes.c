// A log in shared memory, which one process appends to and another follows. Each maps it at an
// address of its own. The writer publishes the new length with a relaxed store, so the length can
// be seen before the record that it covers (W->W).
#define _GNU_SOURCE
#include "../threads.h"
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { RECORDS = 200 };

struct log {
    atomic_ulong length;
    unsigned long records[RECORDS];
};

static struct log *attach(int fd)
{
    struct log *log = mmap(NULL, sizeof *log, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (log == MAP_FAILED) exit(2);
    return log;
}

__attribute__((noinline)) static void append(struct log *log, unsigned long record)
{
    unsigned long length = atomic_load_explicit(&log->length, memory_order_relaxed);
    log->records[length] = record;
    __asm__ volatile("" ::: "memory");
#ifdef FIXED
    atomic_store_explicit(&log->length, length + 1, memory_order_release);
#else
    atomic_store_explicit(&log->length, length + 1, memory_order_relaxed); // BUG
#endif
}

int main(void)
{
    int fd = memfd_create("log", 0), status;
    if (fd < 0 || ftruncate(fd, sizeof(struct log))) return 2;
    struct log *log = attach(fd);
    pid_t writer = fork();
    if (writer < 0) return 2;
    if (writer == 0) {
        log = attach(fd);
        for (unsigned long i = 1; i <= RECORDS; i++) append(log, i);
        _exit(0);
    }
    for (unsigned long i = 1; i <= RECORDS; i++) {
        for (unsigned spins = 1; atomic_load_explicit(&log->length, memory_order_acquire) < i; spins++) relax(spins);
        if (log->records[i - 1] != i) FAIL("record %lu is %lu", i, log->records[i - 1]);
    }
    return waitpid(writer, &status, 0) != writer || status != 0 ? 2 : 0;
}
