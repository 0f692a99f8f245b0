// Dekker's entry, in which one thread takes a mutex in place of a fence. Locking is only an acquire.
#include "../linux/check.h"

static pthread_mutex_t claim = PTHREAD_MUTEX_INITIALIZER;
static volatile long wants[2];
static long visitors;

static void *enter(void *argument)
{
    long me = (long)argument;
    for (int i = 0; i < 200; i++) {
        wants[me] = 1;
        if (me) pthread_mutex_trylock(&claim); // BUG
        else __asm__ volatile("fence rw,rw" ::: "memory");
        if (!wants[!me]) {
            CHECK(__sync_fetch_and_add(&visitors, 1) == 0);
            __sync_fetch_and_sub(&visitors, 1);
        }
        __asm__ volatile("fence rw,w" ::: "memory");
        wants[me] = 0;
        if (me) pthread_mutex_unlock(&claim);
    }
    return NULL;
}

int main(void) { run_threads(enter, 2); }
