// Seldom-used calls, and common ones at their edges.
#include "child.h"
#include <linux/futex.h>
#include <sys/auxv.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>

static char *volatile null, *volatile wild = (char *)-1;

static int is_resident(char *page)
{
    unsigned char state;
    CHECK(mincore(page, PAGE, &state) == 0);
    return state & 1;
}

static void memory_calls(void)
{
    char *start = map_anonymous(4 * PAGE, MAP_PRIVATE), *hole = (char *)map_anonymous(3 * PAGE, MAP_PRIVATE) + PAGE;
    unsigned char states[8];
    CHECK(munmap(hole, PAGE) == 0 && madvise(start, PAGE, MADV_RANDOM) == 0);
    CHECK_FAILS(madvise(null, 2 * PAGE, MADV_SEQUENTIAL), ENOMEM);
    CHECK_FAILS(madvise(hole, PAGE, MADV_DONTNEED), ENOMEM);
    CHECK_FAILS(madvise(start + 1, PAGE, MADV_NORMAL), EINVAL);
    CHECK_FAILS(madvise(start, PAGE, 12345), EINVAL);
    CHECK(posix_madvise(hole, PAGE, POSIX_MADV_SEQUENTIAL) == ENOMEM);
    CHECK_FAILS(mincore(hole, 1, states), ENOMEM);
    CHECK_FAILS(mincore(start + 1, 1, states), EINVAL);
    CHECK_FAILS(mincore(start, 1, (void *)null), EFAULT);
    CHECK_FAILS(mincore(start, -1, states), ENOMEM);

    CHECK(!is_resident(start) && (*start = 1) && is_resident(start));
    CHECK(madvise(start, PAGE, MADV_DONTNEED) == 0 && !is_resident(start) && *start == 0);
    CHECK(mlock(start + PAGE, PAGE) == 0 && is_resident(start + PAGE));
    CHECK_FAILS(madvise(start + PAGE, PAGE, MADV_DONTNEED), EINVAL);
    CHECK((start[PAGE] = 1) && madvise(start + PAGE, PAGE, MADV_DONTNEED_LOCKED) == 0 && start[PAGE] == 0);
    CHECK(munlock(start + PAGE, PAGE) == 0);
    CHECK_FAILS(mlock(hole, PAGE), ENOMEM);
    CHECK_FAILS(munlock(hole, PAGE), ENOMEM);
    CHECK(mlock2(start + 2 * PAGE, PAGE, MLOCK_ONFAULT) == 0 && !is_resident(start + 2 * PAGE));
    CHECK_FAILS(mlock2(start, PAGE, 0x70), EINVAL);
    CHECK_FAILS(mlockall(0), EINVAL);
    CHECK_FAILS(mlockall(MCL_ONFAULT), EINVAL);
    CHECK(munlockall() == 0);

    CHECK_FAILS(msync(hole, PAGE, MS_SYNC), ENOMEM);
    CHECK_FAILS(msync(start, PAGE, MS_SYNC | MS_ASYNC), EINVAL);
    CHECK_FAILS((long)mremap(start, 4 * PAGE, 0, 0), EINVAL);
    CHECK_FAILS((long)mremap(hole, PAGE, 2 * PAGE, MREMAP_MAYMOVE), EFAULT);
    CHECK_FAILS((long)mremap(start, PAGE, 2 * PAGE, 0), ENOMEM);
    CHECK_FAILS((long)mremap(start, PAGE, PAGE, MREMAP_FIXED, hole), EINVAL);
    CHECK_FAILS((long)mmap(NULL, PAGE, PROT_READ, MAP_SHARED_VALIDATE | MAP_ANONYMOUS, -1, 0), EINVAL);

    char *old = map_anonymous(PAGE, MAP_PRIVATE | MAP_POPULATE), *shared = map_anonymous(PAGE, MAP_SHARED);
    CHECK(is_resident(old) && (*old = *shared = 1));
    char *moved = mremap(old, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);
    CHECK(*moved == 1 && *old == 0 && madvise(shared, PAGE, MADV_REMOVE) == 0 && *shared == 0);
    CHECK(munmap(map_anonymous(16L << 30, MAP_PRIVATE | MAP_NORESERVE), 16L << 30) == 0);
    CHECK(reap(CHILD({
        CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){1 << 20, 1 << 20}) == 0);
        CHECK_FAILS((long)mmap(NULL, 1 << 28, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), ENOMEM);
    })) == 0);
}

static void files(void)
{
    char byte, path[32];
    int fd = memfd_create("file", MFD_ALLOW_SEALING);
    CHECK_FAILS(write(-1, "", 1), EBADF);
    CHECK_FAILS(read(-1, null, 1), EBADF);
    CHECK_FAILS(pwrite(-1, null, 1, 0), EBADF);
    CHECK_FAILS(write(fd, wild, 1), EFAULT);
    CHECK(ftruncate(fd, PAGE) == 0 && lseek(fd, 0, SEEK_HOLE) >= 0);
    CHECK_FAILS(pread(fd, wild, 1, 0), EFAULT);
    CHECK_FAILS(pread(fd, &byte, 1, -1), EINVAL);
    CHECK(fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK) == 0 && fcntl(fd, F_GET_SEALS) == F_SEAL_SHRINK);
    CHECK_FAILS(ftruncate(fd, 0), EPERM);

    volatile char *shared = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK((*shared = 7) && pread(fd, &byte, 1, 0) == 1 && byte == 7 && pwrite(fd, "\5", 1, 0) == 1 && *shared == 5);
    volatile char *private = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE, fd, 0);
    CHECK(*private == 5 && (*shared = 9) && *private == 9);
    CHECK(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, PAGE) == 0 && *shared == 0);

    struct flock lock = {.l_type = F_WRLCK};
    sprintf(path, "/proc/self/fd/%d", fd);
    CHECK(fcntl(fd, F_OFD_SETLK, &lock) == 0);
    CHECK_FAILS(fcntl(open(path, O_RDWR), F_OFD_SETLK, &lock), EAGAIN);

    static const char *const present[] = {
        "/proc/self/stat", "/proc/self/auxv", "/proc/thread-self/stat", "/proc/self/smaps", "/proc/self/cgroup",
        "/proc/stat", "/proc/loadavg", "/proc/sys/vm/overcommit_memory", "/proc/sys/kernel/pid_max",
        "/sys/devices/system/cpu/cpu0/topology/core_id", "/sys/devices/system/cpu/kernel_max", NULL};
    for (const char *const *name = present; *name; name++) CHECK(read(open(*name, O_RDONLY), &byte, 1) == 1);
}

static void directories(void)
{
    char path[256];
    CHECK_FAILS(syscall(SYS_faccessat2, AT_FDCWD, ".", F_OK, 1), EINVAL);
    CHECK(mkdir("closed", 0600) == 0);
    CHECK_FAILS(access("closed/file", F_OK), geteuid() == 0 ? ENOENT : EACCES);
    CHECK(chmod("closed", 0700) == 0 && reap(CHILD({
        CHECK(chdir("closed") == 0 && rmdir("../closed") == 0);
        CHECK(!getcwd(path, sizeof path) && errno == ENOENT);
    })) == 0);
}

static volatile int ticks;
static void tick(int) { ticks++; }

static void settings(void)
{
    struct timespec interval;
    int word = 0, lock = 0;
    size_t size;
    void *head;
    CHECK_FAILS(syscall(SYS_futex, NULL, FUTEX_WAKE, 1), EFAULT);
    CHECK_FAILS(syscall(SYS_futex, &word, FUTEX_WAIT | FUTEX_CLOCK_REALTIME, 0, &(struct timespec){0, 1}), ENOSYS);
    CHECK_FAILS(syscall(SYS_futex, &word, FUTEX_WAIT_REQUEUE_PI, 1, NULL, &lock), EAGAIN);
    CHECK(syscall(SYS_get_robust_list, 0, &head, &size) == 0 && head && size == sizeof(struct robust_list_head));
    CHECK(prctl(PR_GET_TIMERSLACK) > 0 && prctl(PR_GET_DUMPABLE) == 1 && prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0);
    CHECK(sched_rr_get_interval(0, &interval) == 0 && getauxval(AT_MINSIGSTKSZ) != 0);
    CHECK(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){}) == 0 && sched_getscheduler(0) == SCHED_BATCH);
    CHECK(setpriority(PRIO_PROCESS, 0, 19) == 0 && getpriority(PRIO_PROCESS, 0) == 19);

    CHECK(sched_getscheduler(getppid()) >= 0 && getsid(getppid()) >= 0 && getpgid(getppid()) >= 0);

    // A sleep uses no CPU time.
    struct rusage usage;
    signal(SIGPROF, tick);
    CHECK(setitimer(ITIMER_PROF, &(struct itimerval){{0, 50000}, {0, 50000}}, NULL) == 0);
    CHECK(usleep(100000) == 0 && ticks == 0 && setitimer(ITIMER_PROF, &(struct itimerval){}, NULL) == 0);
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0 && usage.ru_nvcsw > 0);
}

static _Atomic pid_t reader_tid;

static void *read_one(void *fd)
{
    reader_tid = gettid();
    return (void *)read((long)fd, &(char){0}, 1);
}

static pthread_t blocked_reader(int fd)
{
    char path[64], text[128] = "";
    reader_tid = 0;
    pthread_t thread = spawn(read_one, fd);
    while (!strstr(text, ") S ")) {
        usleep(1000);
        sprintf(path, "/proc/self/task/%d/stat", reader_tid);
        int status = open(path, O_RDONLY);
        if (status >= 0) CHECK(read(status, text, sizeof text - 1) > 0 && close(status) == 0);
    }
    return thread;
}

static void blocked_threads(void)
{
    int ends[2];
    char name[16];
    CHECK(pipe(ends) == 0);
    pthread_t thread = blocked_reader(ends[0]);
    CHECK(pthread_setname_np(thread, "abc") == 0 && pthread_getname_np(thread, name, 16) == 0 && strcmp(name, "abc") == 0);
    CHECK(close(ends[0]) == 0 && write(ends[1], "x", 1) == 1 && join(thread) == 1);

    CHECK(pipe(ends) == 0 && fcntl(ends[0], F_SETOWN, getpid()) == 0 && fcntl(ends[0], F_GETOWN) == getpid());
    thread = blocked_reader(ends[0]);
    CHECK(pthread_cancel(thread) == 0 && join(thread) == (long)PTHREAD_CANCELED);
}

static void a_call_breaks_the_reservation(void)
{
#ifdef __riscv
    static long word;
    for (long i = 0, value, failed; i < 200; i++) {
        __asm__ volatile("lr.d %0,(%2); li a7,172; ecall; sc.d %1,%0,(%2)"
                         : "=&r"(value), "=&r"(failed) : "r"(&word) : "a0", "a7", "memory");
        CHECK(failed);
    }
#endif
}

int main(void)
{
    memory_calls();
    files();
    directories();
    settings();
    blocked_threads();
    a_call_breaks_the_reservation();
    puts("done");
}
