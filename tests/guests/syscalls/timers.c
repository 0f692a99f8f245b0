// Timers that raise signals or make descriptors ready.
#include "../linux/check.h"
#include <poll.h>
#include <signal.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <sys/signalfd.h>
#include <sys/time.h>
#include <sys/timerfd.h>

static volatile sig_atomic_t ticks;

static void tick(int) { ticks++; }

static void interval_timer(void)
{
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = tick}, NULL) == 0);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL) == 0);
    while (ticks < 3) {}
    struct timespec left;
    CHECK_FAILS(nanosleep(&(struct timespec){.tv_sec = 100}, &left), EINTR);
    CHECK(left.tv_sec >= 90 && left.tv_sec <= 100);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){}, NULL) == 0);
    CHECK(alarm(50) == 0 && alarm(0) == 50);
}

static void posix_timer(void)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGRTMIN);
    CHECK(sigprocmask(SIG_BLOCK, &set, NULL) == 0);
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN, .sigev_value = {42}};
    timer_t timer;
    siginfo_t info;
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    struct itimerspec soon = {.it_value = milliseconds_from_now(CLOCK_MONOTONIC, 3)};
    CHECK(timer_settime(timer, TIMER_ABSTIME, &soon, NULL) == 0);
    CHECK(sigwaitinfo(&set, &info) == SIGRTMIN && info.si_code == SI_TIMER && info.si_value.sival_int == 42);
    CHECK(has_passed(CLOCK_MONOTONIC, soon.it_value) && timer_delete(timer) == 0);

    struct signalfd_siginfo record;
    int fd = signalfd(-1, &set, 0);
    CHECK(poll(&(struct pollfd){fd, POLLIN, 0}, 1, 1) == 0);
    CHECK(sigqueue(getpid(), SIGRTMIN, (union sigval){7}) == 0);
    CHECK(read(fd, &record, sizeof record) == sizeof record);
    CHECK((int)record.ssi_signo == SIGRTMIN && record.ssi_int == 7 && (int)record.ssi_pid == getpid());
}

static void timer_descriptor(void)
{
    int fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK), epoll = epoll_create1(0);
    struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.u64 = 99};
    uint64_t expiries;
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) == 0);
    CHECK_FAILS(read(fd, &expiries, 8), EAGAIN);
    CHECK(timerfd_settime(fd, 0, &(struct itimerspec){.it_value.tv_nsec = 1000000}, NULL) == 0);
    CHECK(epoll_wait(epoll, &event, 1, -1) == 1 && event.data.u64 == 99);
    CHECK(epoll_wait(epoll, &event, 1, 2) == 0);
    CHECK(timerfd_settime(fd, 0, &(struct itimerspec){{0, 1000000}, {0, 1000000}}, NULL) == 0);
    usleep(5500);
    CHECK(read(fd, &expiries, 8) == 8 && expiries >= 5);
}

int main(void)
{
    interval_timer();
    posix_timer();
    timer_descriptor();
    puts("timers are as Linux has them");
}
