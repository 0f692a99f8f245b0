// Pipes and eventfd. Plain memory is handed over with them, since each orders sender before receiver.
#include "check.h"
#include <fcntl.h>
#include <signal.h>
#include <sys/eventfd.h>

// The bulk exceeds a pipe's capacity, so its writer has to block.
enum { ROUNDS = 30, BULK = 200000 };
static int channel[2], reply;
static long shared;
static char sent[BULK], received[BULK];

static void *double_on_request(void *argument)
{
    for (char byte; read(channel[0], &byte, 1) == 1;) {
        shared *= 2;
        CHECK(eventfd_write(reply, byte) == 0);
    }
    return argument;
}

static void *send_bulk(void *argument)
{
    for (int i = 0; i < BULK; i += 1000) sent[i] = i / 1000 % 100;
    CHECK(write(channel[1], sent, BULK) == BULK && close(channel[1]) == 0);
    return argument;
}

int main(void)
{
    eventfd_t value;
    CHECK(pipe(channel) == 0 && (reply = eventfd(0, 0)) >= 0);
    pthread_t thread = spawn(double_on_request, 0);
    for (char i = 1; i <= ROUNDS; i++) {
        shared++;
        CHECK(write(channel[1], &i, 1) == 1 && eventfd_read(reply, &value) == 0 && value == (eventfd_t)i);
    }
    CHECK(close(channel[1]) == 0);
    join(thread);
    printf("shared is %ld\n", shared);

    CHECK(pipe(channel) == 0);
    thread = spawn(send_bulk, 0);
    long total = 0;
    for (long count; (count = read(channel[0], received + total, BULK - total)) > 0;) total += count;
    join(thread);
    for (int i = 0; i < BULK; i += 1000) CHECK(received[i] == sent[i]);
    printf("received %ld bytes\n", total);

    CHECK(pipe2(channel, O_NONBLOCK) == 0 && signal(SIGPIPE, SIG_IGN) != SIG_ERR);
    CHECK_FAILS(read(channel[0], received, 1), EAGAIN);
    CHECK(close(channel[0]) == 0);
    CHECK_FAILS(write(channel[1], "x", 1), EPIPE);

    int tokens = eventfd(2, EFD_SEMAPHORE | EFD_NONBLOCK), taken = 0;
    CHECK(eventfd_write(tokens, 3) == 0);
    while (eventfd_read(tokens, &value) == 0) taken++;
    CHECK(errno == EAGAIN);
    printf("took %d tokens\n", taken);
    return 0;
}
