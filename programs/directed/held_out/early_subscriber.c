// A new thread subscribes to an event and ends. The parent builds an index first, and fires the event much later.
#include "../case.h"

struct node { struct node *next; long key; };
static struct node *buckets[64];
static long subscribed PAGE, fired PAGE, caught_up;

static void *subscribe(void *unused)
{
    WRITE(subscribed, 1);
    MISSING("w,r"); // BUG
    caught_up = READ(fired);
    compute(HARD(0, 50));
    return unused;
}

int main(void)
{
    for (int round = 0; round < HARD(1, 300); round++) {
        pthread_t thread;
        subscribed = fired = 0;
        pthread_create(&thread, NULL, subscribe, NULL);
        for (long key = 0; key < HARD(1500, 0); key++) {
            struct node *node = malloc(sizeof *node);
            *node = (struct node){buckets[key % 64], key};
            WRITE(buckets[key % 64], node);
        }
        compute(HARD(0, round));
        WRITE(fired, 1);
        FENCE("w,r");
        long notified = READ(subscribed);
        pthread_join(thread, NULL);
        if (!notified && !caught_up) FAIL("the subscriber missed the event");
    }
}
