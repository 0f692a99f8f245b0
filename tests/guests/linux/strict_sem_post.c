// Correct, but fails with --strict on Debian 12: glibc's sem_post is a bare `lr.d; sc.d` with no
// release, so the post can become visible before the message.
#include "check.h"
#include <semaphore.h>
#include <stdatomic.h>

enum { MESSAGES = 200 };
static sem_t posted;
static long message[MESSAGES];

static void *send(void *argument)
{
    for (long i = 0; i < MESSAGES; i++) {
        message[i] = i + 1;
        CHECK(sem_post(&posted) == 0);
    }
    return argument;
}

int main(void)
{
    CHECK(sem_init(&posted, 0, 0) == 0);
    pthread_t sender = spawn(send, 0);
    for (long i = 0; i < MESSAGES; i++) {
        // Never asleep, since a futex call would order the message by itself.
        for (unsigned spins = 1; sem_trywait(&posted) != 0; spins++)
            if (spins % 32 == 0) sched_yield();
        // Not needed in C. It rules out sem_trywait's weak acquire, leaving only sem_post to blame.
        atomic_thread_fence(memory_order_acquire);
        CHECK(message[i] == i + 1);
    }
    join(sender);
    printf("received %d messages\n", MESSAGES);
    return 0;
}
