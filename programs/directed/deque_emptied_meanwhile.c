// A deque's owner takes one item from its end. Seven thieves, more than there are harts, reach that
// item only after thousands of others.
#include "case.h"

enum { ITEMS = HARD(4000, 2), THIEVES = 7 };

static long front PAGE, back PAGE = ITEMS, taken PAGE;

static int steal(long first) { return __sync_bool_compare_and_swap(&front, first, first + 1); }

static void *body(void *id)
{
    long own = 0;
    if (id) {
        for (;;) {
            long first = READ(front);
            FENCE("rw,rw");
            if (first >= READ(back)) break;
            own += steal(first);
        }
    } else {
        while (READ(front) < HARD(10, 0)) {}
        WRITE(back, ITEMS - 1);
        MISSING("rw,rw"); // BUG
        long first = READ(front);
        own = first < ITEMS - 1 || (first == ITEMS - 1 && steal(first));
    }
    __sync_fetch_and_add(&taken, own);
    return NULL;
}

int main(void)
{
    spawn(1 + THIEVES, body);
    if (taken != ITEMS) FAIL("%ld items were taken", taken);
}
