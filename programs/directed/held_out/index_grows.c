// An index takes thousands of keys while a reader probes it. Once, in the middle, it moves to a larger array.
#include "../case.h"

enum { SMALL = HARD(2048, 2), KEYS = HARD(3500, 4) };
static long small[SMALL] PAGE, large[KEYS] PAGE, *keys PAGE = small, count;

static void *body(void *is_writer)
{
    for (long n = 0; is_writer && n < KEYS; n++) {
        compute(HARD(30, 200));
        if (n == SMALL) {
            for (int i = 0; i < SMALL; i++) WRITE(large[i], small[i]);
            MISSING("w,w"); // BUG
            WRITE(keys, large);
        }
        WRITE(keys[n], 3 * n + 1);
        FENCE("w,w");
        WRITE(count, n + 1);
    }
    for (long n = 0; !is_writer && n < KEYS;) {
        n = READ(count);
        FENCE("r,r");
        long *array = READ(keys);
        if (n && READ(array[n / 4]) != 3 * (n / 4) + 1) FAIL("key %ld of %ld is gone", n / 4, n);
    }
    return NULL;
}

int main(void) { spawn(2, body); }
