// Drives one lockless path of a Linux kernel from user space, and checks what comes out of it.
// Usage: paths pty|clock|files|messages|pipe|futex
#define _GNU_SOURCE
#include "../threads.h"
#include <fcntl.h>
#include <linux/futex.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/msg.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

enum { ROUNDS = 300, CHUNK = 8, BYTES = 800 };
static int ends[2];
static atomic_int is_done;

static void pin(int cpu)
{
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    sched_setaffinity(0, sizeof set, &set);
}

static unsigned char nth(int n) { return n % 251 + 1; }

// Bytes come out of ends[0] as they went into ends[1]. The writer stays close to the reader, so that they meet.
static void stream(int me)
{
    static atomic_int received;
    unsigned char bytes[CHUNK];
    pin(me + 1);
    for (int n = 0; n < BYTES;) {
        if (me) received = n;
        for (unsigned spins = 1; n - received > 2 * CHUNK; spins++) relax(spins);
        for (int i = 0; i < CHUNK; i++) bytes[i] = nth(n + i);
        long count = me ? read(ends[0], bytes, CHUNK) : write(ends[1], bytes, CHUNK);
        for (int i = 0; i < count; i++, n++)
            if (bytes[i] != nth(n)) FAIL("byte %d is %d, expected %d", n, bytes[i], nth(n));
    }
}

static void open_pty(void)
{
    struct termios raw;
    ends[1] = posix_openpt(O_RDWR | O_NOCTTY);
    unlockpt(ends[1]);
    ends[0] = open(ptsname(ends[1]) ?: "", O_RDWR | O_NOCTTY | O_NONBLOCK);
    if (tcgetattr(ends[0], &raw)) FAIL("no pseudo-terminal; is /dev/pts mounted?");
    cfmakeraw(&raw);
    tcsetattr(ends[0], TCSANOW, &raw);
}

// The clock never goes back while a tick updates it.
static void clock_reader(int me)
{
    long first = 0, last = 0;
    pin(me + 1);
    while (last - first < 12000000) {
        struct timespec time;
        syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &time);
        long now = time.tv_sec * 1000000000 + time.tv_nsec;
        if (now < last) FAIL("the clock went back by %ld ns", last - now);
        first = first ?: now;
        last = now;
    }
}

// A descriptor that another thread is opening is either absent or whole.
static void files(int me)
{
    pin(me + 1);
    for (int i = 0; !me && i < ROUNDS; i++) close(open("/dev/zero", i % 2 ? O_RDONLY : O_RDWR));
    if (!me) is_done = 1;
    while (!is_done) {
        struct stat status;
        if (!fstat(ends[0], &status) && !S_ISCHR(status.st_mode)) FAIL("the file has mode %o", status.st_mode);
    }
}

// A System V message goes straight to a waiting receiver.
static void messages(int me)
{
    struct { long type, number; } message;
    pin(me + 1);
    for (long n = 1; n <= ROUNDS; n++) {
        if (n % 2 == me) {
            message.type = 2 - me, message.number = n;
            msgsnd(ends[0], &message, sizeof n, 0);
        } else if (msgrcv(ends[0], &message, sizeof n, 1 + me, 0) != sizeof n || message.number != n) {
            FAIL("message %ld is %ld", n, message.number);
        }
    }
}

// No wake-up is lost. The waker leaves all ordering to the kernel, as futex(2) allows.
static void futex(int me)
{
    static atomic_int turn;
    pin(me + 1);
    for (int n = me; n < ROUNDS; n += 2) {
        struct timespec limit = { .tv_sec = 1 }, before, after;
        clock_gettime(CLOCK_MONOTONIC, &before);
        while (turn != n) syscall(SYS_futex, &turn, FUTEX_WAIT_PRIVATE, n - 1, &limit);
        clock_gettime(CLOCK_MONOTONIC, &after);
        if ((after.tv_sec - before.tv_sec) * 1000000000 + after.tv_nsec - before.tv_nsec >= 1000000000)
            FAIL("wake-up %d was lost", n);
        atomic_store_explicit(&turn, n + 1, memory_order_relaxed);
        syscall(SYS_futex, &turn, FUTEX_WAKE_PRIVATE, 1);
    }
}

int main(int count, char **arguments)
{
    const char *path = count == 2 ? arguments[1] : "";
    void (*body)(int) = stream;
    if (!strcmp(path, "pty")) open_pty();
    else if (!strcmp(path, "pipe")) pipe2(ends, O_NONBLOCK);
    else if (!strcmp(path, "clock")) body = clock_reader;
    else if (!strcmp(path, "futex")) body = futex;
    else if (!strcmp(path, "files")) body = files, close(ends[0] = dup(0));
    else if (!strcmp(path, "messages")) body = messages, ends[0] = msgget(IPC_PRIVATE, 0600);
    else FAIL("usage: paths pty|clock|files|messages|pipe|futex");
    run_threads(body, 2);
}
