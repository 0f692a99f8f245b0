// `ordering CALL [process]` passes plain data to another thread, or process, with no fence but that call.
// It exits 1 if the receiver sees stale data. glibc has atomics around most calls, so these are raw.
#include "../processes/child.h"
#include <arpa/inet.h>
#include <linux/futex.h>
#include <linux/membarrier.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/socket.h>
#include <sys/stat.h>

#define FENCE(sets) ({ __asm__ volatile("fence " sets ::: "memory"); })
enum { ROUNDS = 20 };
static const char *call;
static volatile uint64_t *data, *flag, signals;
static volatile char page[PAGE] __attribute__((aligned(PAGE)));
static int ends[2], doomed[2], event, epoll, file, semaphores, queue;
static _Atomic pid_t *receiver_tid;

static int is(const char *name) { return strcmp(call, name) == 0; }
static int is_stream(void) { return is("pipe") || is("unix") || is("tcp") || is("udp"); }
static void protect(int protection) { CHECK(mprotect((void *)page, 1, protection) == 0); }
static void on_signal(int) { signals++; }
static char *name_of(int i, char name[2]) { return name[0] = 'a' + i, name[1] = 0, name; }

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

static void send_message(int i)
{
    uint64_t one = 1;
    data[i] = 1;
    if (is_stream()) CHECK(syscall(SYS_write, ends[1], "x", 1) == 1);
    else if (is("eventfd") || is("epoll")) CHECK(syscall(SYS_write, event, &one, 8) == 8);
    else if (is("file")) CHECK(syscall(SYS_write, file, "x", 1) == 1);
    else if (is("signal")) CHECK(syscall(SYS_tkill, *receiver_tid, SIGRTMIN) == 0);
    else if (is("semop")) CHECK(syscall(SYS_semop, semaphores, &(struct sembuf){0, 1, 0}, 1) == 0);
    else if (is("msgsnd")) CHECK(syscall(SYS_msgsnd, queue, &one, 0, 0) == 0);
    else if (is("mkdir")) CHECK(syscall(SYS_mkdirat, AT_FDCWD, name_of(i, (char[2]){}), 0700) == 0);
    else if (is("close")) syscall(SYS_close, doomed[1]);
    else if (is("flock")) CHECK(syscall(SYS_flock, file, LOCK_UN) == 0);
    else if (is("kernel_store")) {
        FENCE("w,w");
        CHECK(syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &flag[i & ~1]) == 0);
    } else {
        between_stores();
        flag[i] = 1;
    }
}

// Returns once message `i` has been sent.
static void receive(int i, int own_file)
{
    uint64_t value;
    struct epoll_event ready;
    if (is_stream()) while (syscall(SYS_read, ends[0], &value, 1) != 1) {}
    else if (is("eventfd")) while (syscall(SYS_read, event, &value, 8) != 8) {}
    else if (is("epoll")) while (syscall(SYS_epoll_pwait, epoll, &ready, 1, 0, NULL) != 1) {}
    else if (is("file")) while (syscall(SYS_pread64, file, &value, 1, i) != 1) {}
    else if (is("signal")) while (signals <= (unsigned)i) {}
    else if (is("semop")) while (syscall(SYS_semop, semaphores, &(struct sembuf){0, -1, IPC_NOWAIT}, 1) != 0) {}
    else if (is("msgsnd")) while (syscall(SYS_msgrcv, queue, &value, 0, 0, IPC_NOWAIT) != 0) {}
    else if (is("mkdir")) while (syscall(SYS_faccessat, AT_FDCWD, name_of(i, (char[2]){}), F_OK) != 0) {}
    else if (is("close")) while (syscall(SYS_read, doomed[0], &value, 1) != 0) {}
    else if (is("flock")) while (syscall(SYS_flock, own_file, LOCK_EX | LOCK_NB) != 0) {}
    else {
        while (flag[i] == 0) {}
        if (is("membarrier")) CHECK(syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0) == 0);
        else if (is("global_membarrier")) CHECK(syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0) == 0);
        else if (is("mprotect")) protect(PROT_READ | PROT_WRITE), *page = 1, protect(PROT_READ);
        else if (is("idle_mprotect")) protect(PROT_READ | PROT_WRITE), FENCE("r,r");
        else FENCE("r,r");
    }
}

static void *check_messages(void *)
{
    char path[32];
    sprintf(path, "/proc/self/fd/%d", file);
    int own_file = open(path, O_RDONLY);
    int step = is("epoll") || is("close") || is("flock") ? ROUNDS : is("kernel_store") ? 2 : 1;
    *receiver_tid = gettid();
    for (int i = 0; i < ROUNDS; i += step) {
        receive(i, own_file);
        if (data[i] != 1) exit(1);
    }
    return NULL;
}

static void connect_on_loopback(int type)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(5000), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    ends[0] = socket(AF_INET, type | SOCK_NONBLOCK, 0), ends[1] = socket(AF_INET, type, 0);
    CHECK(bind(ends[0], (void *)&address, sizeof address) == 0 && (type == SOCK_DGRAM || listen(ends[0], 1) == 0));
    CHECK(connect(ends[1], (void *)&address, sizeof address) == 0);
    if (type == SOCK_STREAM) ends[0] = accept4(ends[0], NULL, NULL, SOCK_NONBLOCK);
}

int main(int, char **argv)
{
    call = argv[1];
    data = map_anonymous(PAGE, MAP_SHARED), flag = data + ROUNDS, receiver_tid = (void *)(flag + ROUNDS);
    CHECK(pipe2(ends, O_NONBLOCK) == 0 && pipe2(doomed, O_NONBLOCK) == 0);
    if (is("unix")) CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    if (is("tcp") || is("udp")) connect_on_loopback(is("tcp") ? SOCK_STREAM : SOCK_DGRAM);
    event = eventfd(0, EFD_NONBLOCK | EFD_SEMAPHORE), epoll = epoll_create1(0), file = memfd_create("file", 0);
    semaphores = semget(IPC_PRIVATE, 1, 0600), queue = msgget(IPC_PRIVATE, 0600);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, event, &(struct epoll_event){.events = EPOLLIN}) == 0 && flock(file, LOCK_EX) == 0);
    CHECK(syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0) == 0);
    signal(SIGRTMIN, on_signal);
    *page = 1;

    pid_t process = argv[2] ? CHILD(close(doomed[1]), check_messages(NULL)) : 0;
    pthread_t thread = process ? 0 : spawn(check_messages, 0);
    while (*receiver_tid == 0) {}
    for (int i = 0; i < ROUNDS; i++) send_message(i);
    return process ? reap(process) : join(thread);
}
