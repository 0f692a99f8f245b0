// Drives one lockless path of a Linux kernel from user space, and checks what comes out of it.
// Usage: paths pty|clock|files|aio|uring|futex
#define _GNU_SOURCE
#include "../threads.h"
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/futex.h>
#include <linux/io_uring.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

enum { ROUNDS = 300, CHUNK = 8, BYTES = 800, RING_ENTRIES = 512 };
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

// A ring of completions that the kernel fills and another thread reads. Entry n carries n + 1.
static struct {
    atomic_uint *tail;
    char *entries;
    size_t entry_size;
    void (*submit)(unsigned number);
} ring;

static void completions(int me)
{
    static atomic_uint received;
    pin(me + 1);
    for (unsigned n = 0; n < ROUNDS; n++) {
        if (me) {
            for (unsigned spins = 1; atomic_load_explicit(ring.tail, memory_order_acquire) == n; spins++) relax(spins);
            long number = *(long *)(ring.entries + n * ring.entry_size);
            if (number != n + 1) FAIL("completion %u carries %ld", n + 1, number);
            received = n + 1;
        } else {
            for (unsigned spins = 1; received != n; spins++) relax(spins);
            ring.submit(n + 1);
        }
    }
}

static aio_context_t context;

static void submit_read(unsigned number)
{
    static char byte;
    struct iocb read = { .aio_data = number, .aio_fildes = ends[0], .aio_buf = (long)&byte, .aio_nbytes = 1 };
    if (syscall(SYS_io_submit, context, 1, &(struct iocb *){ &read }) != 1) FAIL("io_submit: %m");
}

// The context is the address of its ring: eight words, of which the fourth is the tail, and then the events.
static void open_aio(void)
{
    ends[0] = open("/dev/zero", O_RDONLY);
    if (syscall(SYS_io_setup, RING_ENTRIES, &context)) FAIL("io_setup: %m");
    atomic_uint *header = (atomic_uint *)context;
    ring = (typeof(ring)){ header + 3, (char *)(header + 8), sizeof(struct io_event), submit_read };
}

static struct io_uring_sqe *request;
static atomic_uint *request_tail;

static void submit_nop(unsigned number)
{
    *request = (struct io_uring_sqe){ .opcode = IORING_OP_NOP, .user_data = number };
    *request_tail = number;
    if (syscall(SYS_io_uring_enter, ends[0], 1, 0, 0, NULL, 0) != 1) FAIL("io_uring_enter: %m");
}

static void *map_uring(size_t size, long offset)
{
    void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, ends[0], offset);
    if (start == MAP_FAILED) FAIL("cannot map the io_uring: %m");
    return start;
}

static void open_uring(void)
{
    struct io_uring_params layout = { .flags = IORING_SETUP_CQSIZE, .cq_entries = RING_ENTRIES };
    ends[0] = syscall(SYS_io_uring_setup, 1, &layout);
    char *rings = map_uring(layout.cq_off.cqes + RING_ENTRIES * sizeof(struct io_uring_cqe), IORING_OFF_SQ_RING);
    request = map_uring(sizeof *request, IORING_OFF_SQES);
    request_tail = (atomic_uint *)(rings + layout.sq_off.tail);
    ring = (typeof(ring)){ (atomic_uint *)(rings + layout.cq_off.tail), rings + layout.cq_off.cqes, sizeof(struct io_uring_cqe), submit_nop };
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
    else if (!strcmp(path, "clock")) body = clock_reader;
    else if (!strcmp(path, "futex")) body = futex;
    else if (!strcmp(path, "files")) body = files, close(ends[0] = dup(0));
    else if (!strcmp(path, "aio")) body = completions, open_aio();
    else if (!strcmp(path, "uring")) body = completions, open_uring();
    else FAIL("usage: paths pty|clock|files|aio|uring|futex");
    run_threads(body, 2);
}
