// poll, select and epoll: timeouts, wake-ups from another thread, edge triggering and hang-up.
#include "check.h"
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/select.h>

enum { SENDERS = 3, MESSAGES = 10 };
static int channel[SENDERS][2];
static long message[SENDERS][MESSAGES];

static void *send_indices(void *argument)
{
    long me = (long)argument;
    for (unsigned char i = 0; i < MESSAGES; i++) {
        message[me][i] = 100 * me + i + 1;
        CHECK(write(channel[me][1], &i, 1) == 1);
        if (i % 4 == 0) usleep(200);
    }
    CHECK(close(channel[me][1]) == 0);
    return NULL;
}

static void watch(int epoll, int operation, int file, unsigned events, unsigned long tag)
{
    CHECK(epoll_ctl(epoll, operation, file, &(struct epoll_event){ events, { .u64 = tag } }) == 0);
}

static int ready(int epoll) { return epoll_wait(epoll, &(struct epoll_event){ 0 }, 1, 0); }

static void triggers(void)
{
    int epoll = epoll_create1(EPOLL_CLOEXEC), bell = eventfd(0, EFD_NONBLOCK);
    struct timespec deadline = milliseconds_from_now(CLOCK_MONOTONIC, 6);
    struct pollfd polled = { bell, POLLIN, 0 };
    fd_set readable;
    FD_ZERO(&readable);
    FD_SET(bell, &readable);
    watch(epoll, EPOLL_CTL_ADD, bell, EPOLLIN, 0);
    CHECK(poll(&polled, 1, 2) == 0 && epoll_wait(epoll, &(struct epoll_event){ 0 }, 1, 2) == 0);
    CHECK(select(bell + 1, &readable, NULL, NULL, &(struct timeval){ 0, 2000 }) == 0);
    CHECK(has_passed(CLOCK_MONOTONIC, deadline));

    static const struct { const char *name; unsigned flag; } modes[] = {
        { "level", 0 }, { "edge", EPOLLET }, { "one shot", EPOLLONESHOT }
    };
    CHECK(eventfd_write(bell, 1) == 0 && poll(&polled, 1, -1) == 1 && polled.revents == POLLIN);
    for (int i = 0; i < 3; i++) {
        watch(epoll, EPOLL_CTL_MOD, bell, EPOLLIN | modes[i].flag, 0);
        int first = ready(epoll), again = ready(epoll);
        CHECK(eventfd_write(bell, 1) == 0);
        printf("%s: %d, again %d, after a write %d\n", modes[i].name, first, again, ready(epoll));
    }
}

static void gather(void)
{
    int epoll = epoll_create1(0);
    pthread_t senders[SENDERS];
    for (int i = 0; i < SENDERS; i++) {
        CHECK(pipe(channel[i]) == 0);
        watch(epoll, EPOLL_CTL_ADD, channel[i][0], EPOLLIN, i);
        senders[i] = spawn(send_indices, i);
    }
    CHECK(poll(&(struct pollfd){ channel[0][0], POLLIN, 0 }, 1, -1) == 1);

    long sum = 0;
    for (int open = SENDERS; open > 0;) {
        struct epoll_event events[SENDERS];
        int count = epoll_wait(epoll, events, SENDERS, -1);
        CHECK(count > 0);
        for (int i = 0; i < count; i++) {
            int sender = events[i].data.u64;
            unsigned char index;
            if (read(channel[sender][0], &index, 1) == 1) {
                sum += message[sender][index];
            } else {
                CHECK(events[i].events & EPOLLHUP);
                watch(epoll, EPOLL_CTL_DEL, channel[sender][0], 0, 0);
                open--;
            }
        }
    }
    for (int i = 0; i < SENDERS; i++) join(senders[i]);
    printf("messages sum to %ld\n", sum);
}

int main(void)
{
    triggers();
    gather();
    return 0;
}
