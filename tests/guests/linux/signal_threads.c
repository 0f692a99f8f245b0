// Signals between threads: to one that spins, one that waits for them, and one blocked in read.
#include "check.h"
#include <signal.h>
#include <stdatomic.h>

static _Thread_local atomic_int caught_here;
static atomic_int caught_anywhere, read_returned;
static int channel[2];

static void note(int signal)
{
    atomic_store(&caught_here, signal);
    atomic_fetch_add(&caught_anywhere, 1);
}

static void *spin_until_signalled(void *argument)
{
    (void)argument;
    while (!atomic_load(&caught_here)) {}
    return (void *)(long)atomic_load(&caught_here);
}

static void *wait_for(void *set)
{
    int signal;
    CHECK(sigwait(set, &signal) == 0);
    return (void *)(long)signal;
}

static void *read_byte(void *argument)
{
    (void)argument;
    char byte;
    long result = read(channel[0], &byte, 1) == 1 ? byte : -errno;
    atomic_store(&read_returned, 1);
    return (void *)result;
}

int main(void)
{
    CHECK(sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = note }, NULL) == 0);
    pthread_t thread = spawn(spin_until_signalled, 0);
    CHECK(pthread_kill(thread, SIGUSR1) == 0);
    printf("the spinner caught %ld\n", join(thread));
    CHECK(!atomic_load(&caught_here));

    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR2);
    CHECK(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0);
    thread = spawn(wait_for, (long)&set);
    CHECK(kill(getpid(), SIGUSR2) == 0);
    printf("sigwait returned %ld\n", join(thread));

    CHECK(pipe(channel) == 0);
    thread = spawn(read_byte, 0);
    while (!atomic_load(&read_returned)) {
        pthread_kill(thread, SIGUSR1);
        usleep(1000);
    }
    printf("read was interrupted: %d\n", join(thread) == -EINTR);

    CHECK(sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = note, .sa_flags = SA_RESTART }, NULL) == 0);
    atomic_store(&caught_anywhere, 0);
    thread = spawn(read_byte, 0);
    usleep(1000);
    CHECK(pthread_kill(thread, SIGUSR1) == 0);
    while (!atomic_load(&caught_anywhere)) sched_yield();
    CHECK(write(channel[1], "x", 1) == 1);
    printf("read restarted and got %c\n", (int)join(thread));
    return 0;
}
