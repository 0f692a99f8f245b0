// `scenes NAME` does one thing whose outcome is the emulator's own, and not qemu's.
#include "../linux/check.h"
#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>

#define NOINLINE __attribute__((noinline))
static pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;
static volatile int stop;

static NOINLINE void *take_both(void *reversed)
{
    pthread_mutex_lock(reversed ? &right : &left);
    pthread_barrier_wait(&barrier);
    pthread_mutex_lock(reversed ? &left : &right);
    return NULL;
}

// A timer whose signal is ignored must not hide it.
static void deadlock(void)
{
    signal(SIGALRM, SIG_IGN);
    setitimer(ITIMER_REAL, &(struct itimerval){{1, 0}, {1, 0}}, NULL);
    pthread_barrier_init(&barrier, NULL, 2);
    run_threads(take_both, 2);
}

static NOINLINE void *store_to(void *address) { return *(void *volatile *)address = NULL; }
static void segfault(void) { join(spawn(store_to, 16)); }
static void vector(void) { __asm__ volatile(".word 0x02008057"); } // vadd.vv
static void misaligned(void) { __atomic_fetch_add((int *)((char *)&left + 1), 1, __ATOMIC_RELAXED); }

static void refused(void)
{
    CHECK(getrandom(&barrier, 1, 0) == 1); // From here on, each seed has a run of its own.
    for (int i = 0; i < 3; i++) {
        CHECK_FAILS(syscall(SYS_io_uring_setup, 0, 0), ENOSYS);
        CHECK_FAILS(syscall(9999), ENOSYS);
    }
}

static void terabyte(void)
{
    char *start = mmap(NULL, 1L << 40, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    CHECK(start != MAP_FAILED);
    for (long offset = 0; offset < 1L << 40; offset += 1L << 32) start[offset] = 1;
    CHECK(start[1L << 39] == 1 && start[12345] == 0 && munmap(start, 1L << 40) == 0);
}

static void *fill_heap(void *)
{
    long total = 0;
    for (char *block; (block = malloc(1 << 16)); total += 1 << 16)
        for (int offset = 0; offset < 1 << 16; offset += 4096) ((volatile char *)block)[offset] = 1;
    CHECK(errno == ENOMEM);
    return (void *)total;
}

static void exhaust(void) { printf("%ld MiB\n", (long)fill_heap(NULL) >> 20); }
static void exhaust_in_thread(void) { printf("%ld MiB\n", join(spawn(fill_heap, 0)) >> 20); }

static void overcommit(void)
{
    char *start = mmap(NULL, 1L << 34, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    for (long offset = 0;; offset += 4096) ((volatile char *)start)[offset] = 1;
}

static void *spin(void *)
{
    while (!stop) {}
    return NULL;
}

// Neither sleeping nor spinning on memory takes host time.
static void long_waits(void)
{
    time_t start = time(NULL);
    sleep(86400);
    pthread_t spinner = spawn(spin, 0);
    sleep(3600);
    stop = 1;
    join(spinner);
    printf("%ld s\n", time(NULL) - start);
}

static void *lock_and_leave(void *) { return (void *)(long)pthread_mutex_lock(&left); }

static void robust(void)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&left, &attributes);
    CHECK(join(spawn(lock_and_leave, 0)) == 0 && pthread_mutex_lock(&left) == EOWNERDEAD);
}

static void *pin(void *cpu)
{
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET((long)cpu % 2, &set);
    CHECK(sched_setaffinity(0, sizeof set, &set) == 0);
    for (int i = 0; i < 5; i++) CHECK(sched_yield() == 0 && sched_getcpu() == (long)cpu % 2);
    return NULL;
}

static void machine(void)
{
    long probe[2] = {4};
    CHECK(syscall(258, probe, 1, 0, NULL, 0) == 0);
    run_threads(pin, 5);
    printf("%ld cpus, hwcap %#lx, extensions %#lx\n", sysconf(_SC_NPROCESSORS_ONLN), getauxval(AT_HWCAP), probe[1]);
}

static void chance(void)
{
    unsigned long random;
    struct timespec now;
    CHECK(getrandom(&random, sizeof random, 0) == sizeof random);
    run_threads(pin, 2);
    clock_gettime(CLOCK_REALTIME, &now);
    printf("%lx %ld.%09ld %p %p %d\n", random, now.tv_sec, now.tv_nsec, (void *)&now, malloc(1), getpid());
}

// Needs `kept` and `doomed` in the working directory, and "input" on standard input.
static void change_files(void)
{
    char text[16] = "";
    run_threads(pin, 2);
    CHECK(read(0, text, sizeof text) == 5 && strcmp(text, "input") == 0);
    int fd = open("kept", O_RDWR | O_APPEND);
    CHECK(write(fd, "+", 1) == 1 && pread(fd, text, sizeof text, 0) == 5 && memcmp(text, "kept+", 5) == 0);
    CHECK(unlink("doomed") == 0 && mkdir("made", 0777) == 0 && rename("kept", "made/moved") == 0);
    CHECK(symlink("made/moved", "link") == 0 && truncate("link", 2) == 0);
    DIR *directory = opendir(".");
    for (struct dirent *entry; (entry = readdir(directory));) printf("%s ", entry->d_name);
}

int main(int, char **argv)
{
#define SCENE(name) if (strcmp(argv[1], #name) == 0) return name(), 0
    SCENE(deadlock); SCENE(segfault); SCENE(vector); SCENE(misaligned); SCENE(abort); SCENE(refused);
    SCENE(terabyte); SCENE(exhaust); SCENE(exhaust_in_thread); SCENE(overcommit); SCENE(long_waits);
    SCENE(robust); SCENE(machine); SCENE(chance); SCENE(change_files);
    return 2;
}
