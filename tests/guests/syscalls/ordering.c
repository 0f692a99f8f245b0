// `ordering CALL` passes plain data between threads with no fence but that call.
// It exits 1 if a receiver sees stale data. glibc has atomics around most calls, so these are raw.
#include "../linux/check.h"
#include <fcntl.h>
#include <linux/futex.h>
#include <linux/membarrier.h>
#include <signal.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#define FENCE(sets) __asm__ volatile("fence " sets ::: "memory")
enum { ROUNDS = 20 };
static const char *call;
static volatile uint64_t data[ROUNDS], flag[ROUNDS], signals;
static volatile char page[4096] __attribute__((aligned(4096)));
static int ends[2], event, epoll, file;
static _Atomic pid_t receiver_tid;

static int is(const char *name) { return strcmp(call, name) == 0; }
static void protect(int protection) { CHECK(mprotect((void *)page, 1, protection) == 0); }
static void on_signal(int) { signals++; }

// These stand between two plain stores, where the receiver has a fence.
static void between_stores(void)
{
    struct timespec now;
    int word = 0;
    if (is("getpid")) getpid();
    if (is("clock_gettime")) clock_gettime(CLOCK_MONOTONIC, &now);
    if (is("sigprocmask")) sigprocmask(SIG_BLOCK, NULL, &(sigset_t){});
    if (is("stdout")) CHECK(syscall(SYS_write, 1, ".", 1) == 1);
    if (is("sched_yield")) sched_yield();
    if (is("futex_wake")) syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1);
}

static void send(int i)
{
    uint64_t one = 1;
    data[i] = 1;
    if (is("pipe")) CHECK(syscall(SYS_write, ends[1], "x", 1) == 1);
    else if (is("eventfd") || is("epoll")) CHECK(syscall(SYS_write, event, &one, 8) == 8);
    else if (is("file")) CHECK(syscall(SYS_write, file, "x", 1) == 1);
    else if (is("signal")) CHECK(syscall(SYS_tkill, receiver_tid, SIGRTMIN) == 0);
    else if (is("kernel_store")) {
        FENCE("w,w");
        CHECK(syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &flag[i & ~1]) == 0);
    } else {
        between_stores();
        flag[i] = 1;
    }
}

// Returns once message `i` has been sent.
static void receive(int i)
{
    uint64_t value;
    struct epoll_event ready;
    if (is("pipe")) while (syscall(SYS_read, ends[0], &value, 1) != 1) {}
    else if (is("eventfd")) while (syscall(SYS_read, event, &value, 8) != 8) {}
    else if (is("epoll")) while (i == 0 && syscall(SYS_epoll_pwait, epoll, &ready, 1, 0, NULL) != 1) {}
    else if (is("file")) while (syscall(SYS_pread64, file, &value, 1, i) != 1) {}
    else if (is("signal")) while (signals <= (unsigned)i) {}
    else {
        while (flag[i] == 0) {}
        if (is("membarrier")) CHECK(syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0) == 0);
        else if (is("mprotect")) protect(PROT_READ | PROT_WRITE), *page = 1, protect(PROT_READ);
        else FENCE("r,r");
    }
}

static void *check_messages(void *)
{
    receiver_tid = gettid();
    int step = is("epoll") ? ROUNDS : is("kernel_store") ? 2 : 1;
    for (int i = 0; i < ROUNDS; i += step) {
        receive(i);
        if (data[i] != 1) exit(1);
    }
    return NULL;
}

int main(int, char **argv)
{
    call = argv[1];
    CHECK(pipe2(ends, O_NONBLOCK) == 0);
    event = eventfd(0, EFD_NONBLOCK | EFD_SEMAPHORE), epoll = epoll_create1(0), file = memfd_create("file", 0);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, event, &(struct epoll_event){.events = EPOLLIN}) == 0);
    CHECK(syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0) == 0);
    signal(SIGRTMIN, on_signal);
    pthread_t receiver = spawn(check_messages, 0);
    while (receiver_tid == 0) {}
    for (int i = 0; i < ROUNDS; i++) send(i);
    join(receiver);
}
