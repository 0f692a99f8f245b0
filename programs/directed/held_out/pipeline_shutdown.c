// A ring carries items correctly for 400 million instructions. Only as it closes can its consumer lose the last ones.
#include "../case.h"

enum { ITEMS = HARD(40000, 3), SLOTS = 16 };
static struct ring { long slots[SLOTS], head, padding[7], tail, more[7], closed; } ring;

static void *consume(void *unused)
{
    long taken = 0, sum = 0;
    for (;;) {
        long closed = READ(ring.closed);
        MISSING("r,r"); // BUG
        if (READ(ring.head) == taken) {
            if (closed) break;
            continue;
        }
        FENCE("r,r");
        sum += READ(ring.slots[taken % SLOTS]);
        FENCE("r,w");
        WRITE(ring.tail, ++taken);
        compute(HARD(1200, 0));
    }
    if (sum != (long)ITEMS * (ITEMS + 1) / 2) FAIL("the consumer left after %ld items", taken);
    return unused;
}

int main(void)
{
    pthread_t consumer;
    pthread_create(&consumer, NULL, consume, NULL);
    for (long sent = 0; sent < ITEMS; sent++) {
        compute(HARD(1300, 200));
        while (sent - READ(ring.tail) == SLOTS) {}
        FENCE("r,w");
        WRITE(ring.slots[sent % SLOTS], sent + 1);
        FENCE("w,w");
        WRITE(ring.head, sent + 1);
    }
    FENCE("w,w");
    WRITE(ring.closed, 1);
    pthread_join(consumer, NULL);
}
