// Code is rewritten and then called. The arguments say by whom, "self" or "other", and with which
// flush between the two: "none", "all", "local" (the writer's hart alone), "fence.i" (the caller's)
// or "membarrier". With "wait", a thread spins until its loop is patched, which needs no flush.
// With "racing" first, the caller does not wait, and only afterwards looks at what it had loaded.
#define _GNU_SOURCE
#include <linux/membarrier.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { VERSIONS = 20, RET = 0x8067, JUMP_TO_ITSELF = 0x6f };

static volatile unsigned *code;
static atomic_int written, called;
static const char *flush;

static int is(const char *name)
{
    return strcmp(flush, name) == 0;
}

static void write_version(int version)
{
    code[0] = version << 20 | 0x513; // BUG: li a0,version
    if (is("all") || is("local"))
        syscall(SYS_riscv_flush_icache, code, code + 1, is("local"));
    if (is("membarrier"))
        syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE, 0);
    written = version;
}

static void call_version(int version)
{
    while (written != version) {
    }
    if (is("fence.i"))
        __asm__ volatile("fence.i" ::: "memory");
    int ran = ((int (*)(void))code)();
    if (ran != version) {
        fprintf(stderr, "ran version %d, not %d\n", ran, version);
        exit(1);
    }
    called = version;
}

static void *call_all(void *unused)
{
    for (int version = 1; version <= VERSIONS; version++)
        call_version(version);
    return unused;
}

// The flush interrupts this thread, so a load that sees a version precedes the fetch of its code.
static void *race(void *unused)
{
    for (int seen = 0; seen != VERSIONS;) {
        seen = atomic_load_explicit(&written, memory_order_relaxed);
        if (((int (*)(void))code)() < seen)
            exit(1);
    }
    return unused;
}

int main(int argc, char **argv)
{
    pthread_t caller;
    flush = argv[argc - 1];
    syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_SYNC_CORE, 0);
    code = mmap(0, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    code[0] = JUMP_TO_ITSELF, code[1] = RET;
    if (is("wait")) {
        pthread_create(&caller, 0, (void *(*)(void *))code, 0);
        usleep(100);
        code[0] = RET;
        return pthread_join(caller, 0);
    }
    if (strcmp(argv[1], "racing") == 0) {
        write_version(0);
        pthread_create(&caller, 0, race, 0);
        for (int version = 1; version <= VERSIONS; version++)
            write_version(version);
        return pthread_join(caller, 0);
    }
    int is_self = strcmp(argv[1], "self") == 0;
    if (!is_self)
        pthread_create(&caller, 0, call_all, 0);
    for (int version = 1; version <= VERSIONS; version++) {
        write_version(version);
        if (is_self)
            call_version(version);
        while (called != version) {
        }
    }
}
