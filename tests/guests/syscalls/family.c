// `family NAME [ARGUMENT...]` does one thing with processes or sockets whose outcome is the emulator's own.
#include "../processes/child.h"
#include <arpa/inet.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/sysinfo.h>
#include <sys/un.h>

#define NOINLINE __attribute__((noipa))
static char **arguments;

static NOINLINE void store_to(long address) { *(volatile long *)address = 0; }
static void child_crashes(void) { exit(reap(CHILD(store_to(16))) == -SIGSEGV ? atoi(arguments[0]) : 2); }

static NOINLINE void wait_for_ever(int fd) { CHECK(read(fd, &(char){0}, 1) == 1); }

static void deadlock(void)
{
    int pair[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0);
    reap(CHILD(wait_for_ever(pair[0])));
}

static void leave_children(void) { CHILD(for (;;) {}), CHILD(pause()); }

static void bomb(void)
{
    int count = 0;
    for (pid_t child; (child = fork()) >= 0; count++)
        if (child == 0) pause();
    printf("%d %s\n", count, strerrorname_np(errno));
}

static void fill_sockets(void)
{
    static char bytes[1 << 16];
    long total = 0;
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){65536, 65536}) == 0);
    for (int pair[2]; errno != ENOBUFS;) {
        CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair) == 0);
        for (long count; (count = write(pair[0], bytes, sizeof bytes)) > 0;) total += count;
    }
    printf("%ld MiB\n", (total + (2 << 20)) >> 22 << 2);
}

static long free_pages(void)
{
    struct sysinfo info;
    CHECK(sysinfo(&info) == 0);
    return info.freeram / PAGE;
}

static void large_fork(void)
{
    reap(CHILD()); // The first fork pages the program's code in.
    volatile char *start = map_anonymous(1L << 30, MAP_PRIVATE);
    for (long offset = 0; offset < 1L << 30; offset += PAGE) start[offset] = 1;
    long before = free_pages();
    CHECK(reap(CHILD({
        for (long offset = 0; offset < 1L << 30; offset += PAGE) CHECK(start[offset] == 1);
        printf("%ld\n", before - free_pages());
        fflush(stdout);
    })) == 0);
}

// The arguments are the port and the path of sockets that the test listens on.
static void call_the_host(void)
{
    struct sockaddr_in port = {.sin_family = AF_INET, .sin_port = htons(atoi(arguments[0])), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    struct sockaddr_un path = {.sun_family = AF_UNIX};
    strncpy(path.sun_path, arguments[1], sizeof path.sun_path - 1);
    CHECK_FAILS(connect(socket(AF_INET, SOCK_STREAM, 0), (void *)&port, sizeof port), ECONNREFUSED);
    CHECK_FAILS(connect(socket(AF_UNIX, SOCK_STREAM, 0), (void *)&path, sizeof path), ECONNREFUSED);
    CHECK(bind(socket(AF_INET, SOCK_STREAM, 0), (void *)&port, sizeof port) == 0);
}

static void run(void)
{
    exit(reap(CHILD(execv(arguments[0], arguments), puts(strerrorname_np(errno)), exit(3))));
}

static void may_run(void) { exit(access(arguments[0], X_OK) != 0); }

static NOINLINE void count(volatile long *counter) { *counter += 1; }

// With an argument, the child's end orders the two.
static void race(void)
{
    volatile long *counter = map_anonymous(PAGE, MAP_SHARED), private = 0;
    pid_t child = CHILD(count(&private), count(mremap((void *)counter, 0, PAGE, MREMAP_MAYMOVE)));
    if (arguments[0]) reap(child);
    count(&private), count(counter);
    if (!arguments[0]) reap(child);
}

// Passes messages with no fence to a process that could never write to the file.
static void read_only_reader(void)
{
    enum { ROUNDS = 50 };
    char path[32];
    int fd = memfd_create("messages", 0);
    CHECK(ftruncate(fd, PAGE) == 0 && sprintf(path, "/proc/self/fd/%d", fd));
    pid_t writer = CHILD({
        volatile long *words = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        for (int i = 1; i <= ROUNDS; i++) words[i] = 1, words[0] = i, getppid();
    });
    volatile long *words = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, open(path, O_RDONLY), 0);
    for (long sent = 0; sent < ROUNDS;)
        if ((sent = words[0])) CHECK(words[sent] == 1);
    reap(writer);
}

static void interleave(void)
{
    for (int i = 0; i < 3; i++) CHILD(for (int line = 0; line < 30; line++) dprintf(1, "%d", i));
    while (wait(NULL) > 0) {}
}

int main(int, char **argv)
{
    arguments = argv + 2;
#define SCENE(name) if (strcmp(argv[1], #name) == 0) return name(), 0
    SCENE(child_crashes); SCENE(deadlock); SCENE(leave_children); SCENE(bomb); SCENE(fill_sockets); SCENE(large_fork);
    SCENE(call_the_host); SCENE(run); SCENE(may_run); SCENE(race); SCENE(interleave); SCENE(read_only_reader);
    return 2;
}
