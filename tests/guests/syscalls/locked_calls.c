// Correct only because Linux takes a lock in these calls, even in one that fails or only makes room.
#include "../linux/check.h"
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/time.h>

static int ends[2], data;
static atomic_int work, go;
static char bytes[65536], other_bytes[4096];

// Keeps the thread's exit, which is a fence, from hiding anything.
static void linger(int rounds) { for (volatile int i = 0; i < rounds; i++) {} }

static void *announce(void *)
{
    while (!atomic_load_explicit(&go, memory_order_relaxed)) {}
    atomic_store_explicit(&work, 1, memory_order_relaxed);
    long sent = write(ends[1], "x", 1);
    linger(2000);
    return (void *)sent;
}

// A self-pipe. EAGAIN says that a wake-up is already pending.
static void full_pipe(void)
{
    CHECK(pipe2(ends, O_NONBLOCK) == 0);
    while (write(ends[1], bytes, 4096) > 0) {}
    pthread_t thread = spawn(announce, 0);
    atomic_store_explicit(&go, 1, memory_order_relaxed);
    linger(200);
    long count = read(ends[0], bytes, sizeof bytes);
    int seen = atomic_load_explicit(&work, memory_order_relaxed);
    CHECK((join(thread) == 1 || seen) && count > 0);
}

static void *make_room(void *)
{
    data = 1;
    CHECK(read(ends[0], other_bytes, 4096) == 4096);
    linger(2000);
    return NULL;
}

static void room(void)
{
    CHECK(pipe(ends) == 0 && fcntl(ends[1], F_SETPIPE_SZ, 4096) == 4096 && write(ends[1], bytes, 4096) == 4096);
    pthread_t thread = spawn(make_room, 0);
    CHECK(write(ends[1], bytes, 4096) == 4096 && data == 1);
    join(thread);
}

static void *arm(void *)
{
    data = 1;
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 5}, NULL);
    linger(20000);
    return NULL;
}

static void timer(void)
{
    sigset_t set;
    sigemptyset(&set), sigaddset(&set, SIGALRM), pthread_sigmask(SIG_BLOCK, &set, NULL);
    pthread_t thread = spawn(arm, 0);
    CHECK(sigwait(&set, &(int){0}) == 0 && data == 1);
    join(thread);
}

int main(int, char **argv)
{
#define SCENE(name) if (strcmp(argv[1], #name) == 0) return name(), 0
    SCENE(full_pipe); SCENE(room); SCENE(timer);
    return 2;
}
