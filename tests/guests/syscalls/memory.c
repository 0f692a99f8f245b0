// Mappings, their faults, and files shared with memory.
#include "../linux/check.h"
#include <fcntl.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>

enum { PAGE = 4096, RW = PROT_READ | PROT_WRITE };
static sigjmp_buf escape;
static siginfo_t fault;

static void on_fault(int, siginfo_t *info, void *)
{
    fault = *info;
    siglongjmp(escape, 1);
}

// The signal that a store to `address` raises, or 0.
static int store_faults(volatile char *address)
{
    if (sigsetjmp(escape, 1)) {
        CHECK(fault.si_addr == address);
        return fault.si_signo;
    }
    *address = 1;
    return 0;
}

static char *map(void *where, size_t size, int flags, int fd)
{
    char *start = mmap(where, size, RW, flags | (fd < 0 ? MAP_ANONYMOUS : 0), fd, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static void anonymous(void)
{
    char *start = map(NULL, 4 * PAGE, MAP_PRIVATE, -1);
    memset(start, 7, 4 * PAGE);
    CHECK(mprotect(start + PAGE, PAGE, PROT_READ) == 0);
    CHECK(store_faults(start + PAGE) == SIGSEGV && fault.si_code == SEGV_ACCERR);
    CHECK(munmap(start + PAGE, PAGE) == 0);
    CHECK(store_faults(start + PAGE) == SIGSEGV && fault.si_code == SEGV_MAPERR);
    CHECK_FAILS(mprotect(start, 2 * PAGE, RW), ENOMEM);
    CHECK(map(start + PAGE, PAGE, MAP_PRIVATE | MAP_FIXED, -1)[0] == 0);
    CHECK(madvise(start, PAGE, MADV_DONTNEED) == 0 && start[0] == 0 && start[2 * PAGE] == 7);

    char *moved = mremap(start + 2 * PAGE, PAGE, 64 * PAGE, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && moved[5] == 7 && moved[PAGE] == 0 && start[3 * PAGE] == 7);
    CHECK(store_faults(start + 2 * PAGE) == SIGSEGV);

    char *heap = sbrk(3 * PAGE);
    heap[2 * PAGE] = 9;
    CHECK(sbrk(-3 * PAGE) != (void *)-1 && sbrk(3 * PAGE) == heap && heap[2 * PAGE] == 0);
}

static void files(void)
{
    int fd = open("mapped", O_RDWR | O_CREAT | O_TRUNC, 0600);
    CHECK(write(fd, "abcdef", 6) == 6);
    char *private = map(NULL, PAGE, MAP_PRIVATE, fd), *shared = map(NULL, 2 * PAGE, MAP_SHARED, fd);
    char text[8] = "";
    private[0] = 'P', shared[1] = 'S';
    CHECK(pwrite(fd, "W", 1, 2) == 1 && shared[2] == 'W');
    CHECK(pread(fd, text, 7, 0) == 6 && strcmp(text, "aSWdef") == 0);
    CHECK(store_faults(shared + PAGE) == SIGBUS);
    shared[3] = 'U';
    CHECK(munmap(shared, 2 * PAGE) == 0 && close(fd) == 0);
    fd = open("mapped", O_RDONLY);
    CHECK(read(fd, text, 7) == 6 && strcmp(text, "aSWUef") == 0);
    CHECK(mmap(NULL, PAGE, RW, MAP_SHARED, fd, 0) == MAP_FAILED && errno == EACCES);
    CHECK(unlink("mapped") == 0);
}

// A ring buffer that never wraps, because its page is mapped twice.
static void mirror(void)
{
    int fd = memfd_create("ring", 0);
    CHECK(ftruncate(fd, PAGE) == 0);
    volatile char *ring = map(NULL, 2 * PAGE, MAP_PRIVATE, -1);
    map((char *)ring, PAGE, MAP_SHARED | MAP_FIXED, fd);
    map((char *)ring + PAGE, PAGE, MAP_SHARED | MAP_FIXED, fd);
    CHECK(close(fd) == 0);
    ring[PAGE + 1] = 'x';
    CHECK(ring[1] == 'x');
}

static pthread_barrier_t turn;

static void *keep_storing(void *page)
{
    for (int i = 0; i < 100; i++) CHECK(store_faults(page) == 0);
    pthread_barrier_wait(&turn);
    pthread_barrier_wait(&turn);
    return (void *)(long)store_faults(page);
}

// A change reaches a thread that has been using the page, and so does one to code.
static void shootdown(void)
{
    char *page = map(NULL, PAGE, MAP_PRIVATE, -1);
    pthread_barrier_init(&turn, NULL, 2);
    pthread_t user = spawn(keep_storing, (long)page);
    pthread_barrier_wait(&turn);
    CHECK(mprotect(page, PAGE, PROT_READ) == 0);
    pthread_barrier_wait(&turn);
    CHECK(join(user) == SIGSEGV);

    unsigned *code = mmap(NULL, PAGE, RW | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    code[0] = 0x8067; // ret
    __builtin___clear_cache((char *)code, (char *)(code + 1));
    ((void (*)(void))code)();
    CHECK(mprotect(code, PAGE, RW) == 0);
    if (!sigsetjmp(escape, 1)) ((void (*)(void))code)();
    CHECK(fault.si_signo == SIGSEGV && fault.si_addr == code);
}

static void generated_code(void)
{
    unsigned *code = mmap(NULL, PAGE, RW | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (int value = 1; value < 4; value++) {
        code[0] = value << 20 | 0x513; // li a0, value
        code[1] = 0x8067;              // ret
        __builtin___clear_cache((char *)code, (char *)(code + 2));
        CHECK(((int (*)(void))code)() == value);
    }
}

static void bad_pointers(void)
{
    char *edge = map(NULL, 2 * PAGE, MAP_PRIVATE, -1) + PAGE;
    CHECK(munmap(edge, PAGE) == 0);
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], "kept", 4) == 4);
    CHECK_FAILS(read(ends[0], edge, 4), EFAULT);
    CHECK_FAILS(write(ends[1], edge, 4), EFAULT);
    CHECK_FAILS(syscall(SYS_clock_gettime, CLOCK_MONOTONIC, edge - 8), EFAULT);
    CHECK_FAILS(syscall(SYS_uname, "read-only"), EFAULT);
    CHECK_FAILS(syscall(SYS_futex, edge, 0, 0, NULL), EFAULT);
    memset(edge - 8, 'a', 8);
    CHECK_FAILS(open(edge - 8, O_RDONLY), EFAULT);
    CHECK(read(ends[0], edge - 8, 8) == 4 && memcmp(edge - 8, "kept", 4) == 0);
}

int main(void)
{
    struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSEGV, &action, NULL) == 0 && sigaction(SIGBUS, &action, NULL) == 0);
    anonymous();
    files();
    mirror();
    shootdown();
    generated_code();
    bad_pointers();
    puts("memory is as Linux has it");
}
