// Handlers, masks, an alternate stack, recovery from faults, and timers, on one thread.
#include "check.h"
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/time.h>

enum { PAGE = 4096 };
static volatile sig_atomic_t caught[NSIG], code, on_alternate_stack, was_blocked;
static char alternate_stack[1 << 16];
static void *volatile fault_address;
static sigjmp_buf recovery;

static void handle(int signal, void (*handler)(int, siginfo_t *, void *), int flags)
{
    struct sigaction action = { .sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags };
    CHECK(sigaction(signal, &action, NULL) == 0);
}

static void mask(int how, int signal)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signal);
    CHECK(sigprocmask(how, &set, NULL) == 0);
}

static void note(int signal, siginfo_t *info, void *context)
{
    (void)context;
    sigset_t blocked;
    sigprocmask(SIG_BLOCK, NULL, &blocked);
    was_blocked = sigismember(&blocked, signal);
    on_alternate_stack = (size_t)&blocked - (size_t)alternate_stack < sizeof alternate_stack;
    code = info->si_code;
    caught[signal]++;
    // The return from the handler must undo this.
    __asm__ volatile("fsrmi 1");
}

static void escape(int signal, siginfo_t *info, void *context)
{
    (void)context;
    fault_address = info->si_addr;
    code = info->si_code;
    siglongjmp(recovery, signal);
}

static void unprotect(int signal, siginfo_t *info, void *context)
{
    (void)context;
    caught[signal]++;
    code = info->si_code;
    mprotect((void *)((size_t)info->si_addr & -PAGE), PAGE, PROT_READ | PROT_WRITE);
}

static void handlers_and_masks(void)
{
    handle(SIGUSR1, note, 0);
    raise(SIGUSR1);
    int rounding;
    __asm__ volatile("frrm %0" : "=r"(rounding));
    printf("raise: caught %d, code %d, blocked inside %d, rounding %d\n", caught[SIGUSR1], code, was_blocked, rounding);

    mask(SIG_BLOCK, SIGUSR1);
    kill(getpid(), SIGUSR1);
    kill(getpid(), SIGUSR1);
    sigset_t pending;
    CHECK(sigpending(&pending) == 0);
    printf("blocked: caught %d, pending %d\n", caught[SIGUSR1], sigismember(&pending, SIGUSR1));
    mask(SIG_UNBLOCK, SIGUSR1);
    printf("unblocked: caught %d, code %d\n", caught[SIGUSR1], code);

    handle(SIGUSR2, note, SA_RESETHAND);
    raise(SIGUSR2);
    CHECK(signal(SIGUSR2, SIG_IGN) == SIG_DFL);
    raise(SIGUSR2);
    printf("reset, then ignored: caught %d\n", caught[SIGUSR2]);
    CHECK(signal(SIGKILL, SIG_IGN) == SIG_ERR);
}

static void faults(void)
{
    CHECK(sigaltstack(&(stack_t){ .ss_sp = alternate_stack, .ss_size = sizeof alternate_stack }, NULL) == 0);
    handle(SIGUSR1, note, SA_ONSTACK);
    raise(SIGUSR1);
    printf("on the alternate stack: %d\n", on_alternate_stack);

    char *volatile page = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(page != MAP_FAILED);
    volatile char *byte = page + 5;
    handle(SIGSEGV, unprotect, SA_ONSTACK);
    *byte = 7;
    printf("store retried after %d fault, code %d, value %d\n", caught[SIGSEGV], code, *byte);

    CHECK(munmap(page, PAGE) == 0);
    handle(SIGSEGV, escape, SA_ONSTACK);
    if (sigsetjmp(recovery, 1) == 0) exit(*(volatile char *)(page + 5) + 1);
    printf("load faulted at offset %td, code %d\n", (char *)fault_address - page, code);

    handle(SIGILL, escape, 0);
    if (sigsetjmp(recovery, 1) == 0) __asm__ volatile("unimp");
    else puts("illegal instruction caught");
}

static void timers(void)
{
    sigset_t none;
    sigemptyset(&none);
    handle(SIGALRM, note, 0);
    mask(SIG_BLOCK, SIGALRM);
    alarm(100);
    CHECK(alarm(1) > 0);
    CHECK_FAILS(sigsuspend(&none), EINTR);
    printf("alarm: caught %d\n", caught[SIGALRM]);

    // It repeats, so a tick that comes before the sleep does no harm.
    mask(SIG_UNBLOCK, SIGALRM);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){ { 0, 5000 }, { 0, 5000 } }, NULL) == 0);
    struct timespec left;
    CHECK_FAILS(nanosleep(&(struct timespec){ .tv_sec = 100 }, &left), EINTR);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){ 0 }, NULL) == 0);
    CHECK(left.tv_sec > 50);
    puts("a timer interrupted the sleep");
}

int main(void)
{
    handlers_and_masks();
    faults();
    timers();
    return 0;
}
