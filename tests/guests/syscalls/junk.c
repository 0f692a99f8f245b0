// Makes system calls with arguments drawn from the seed. Run it only with private files.
// Whatever becomes of the guest, the emulator must survive.
#include "../linux/check.h"
#include <fcntl.h>
#include <signal.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <sys/time.h>

static unsigned long state, arena[4096] __attribute__((aligned(4096)));

static unsigned long draw(void)
{
    state = state * 6364136223846793005 + 1442695040888963407;
    return state >> 33;
}

static unsigned long argument(void)
{
    static const char *const paths[] = {"a", "b", "a/b", ".", "..", "a/", "", "/proc/self/fd/3", "/dev/zero", "/proc/self/maps"};
    switch (draw() % 10) {
    case 0: return -(draw() % 3);
    case 1: return (1UL << draw() % 64) - draw() % 2;
    case 2: return (unsigned long)paths[draw() % 10];
    case 3: case 4: return (unsigned long)&arena[draw() % 4000];
    case 5: return draw() % 2 ? (unsigned long)AT_FDCWD : (1UL << 32) + (draw() % 8 << 12);
    case 6: return draw() % 128;
    default: return draw() % 8;
    }
}

// These would end the run early, or change what the test itself relies on.
static int is_spared(long number)
{
    return number == SYS_exit || number == SYS_exit_group || number == SYS_rt_sigreturn || number == SYS_clone || number == SYS_clone3
        || number == SYS_rt_sigaction || number == SYS_rt_sigprocmask || number == SYS_setitimer
        || number == SYS_rt_sigsuspend;
}

static void interrupt(int) {}

int main(void)
{
    CHECK(getrandom(&state, sizeof state, 0) == sizeof state);
    for (int signal = 1; signal <= 64; signal++)
        if (signal != SIGSEGV && signal != SIGBUS && signal != SIGILL)
            sigaction(signal, &(struct sigaction){.sa_handler = interrupt}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{1, 0}, {1, 0}}, NULL);
    for (int i = 0; i < 4096; i++) arena[i] = argument();
    for (int i = 0; i < 1500; i++) {
        long number = draw() % 8 ? draw() % 294 : 434 + draw() % 8;
        if (!is_spared(number)) syscall(number, argument(), argument(), argument(), argument(), argument(), argument());
    }
}
