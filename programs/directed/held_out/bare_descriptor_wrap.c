// One hart serves another's descriptors. On the path where a 1,024-entry log wraps, it hands a descriptor back too soon.
#include "../case.h"

enum { LOG = HARD(1024, 4), REQUESTS = HARD(1500, 200), BINS = HARD(70, 1) };
static struct { long length, padding[7], is_owned; } descriptor PAGE;
static long lengths[REQUESTS] PAGE, histogram[BINS] PAGE;

int hart_main(long hart)
{
    for (long n = 0; hart == 1 && n < REQUESTS; n++) {
        while (READ(descriptor.is_owned)) {}
        FENCE("r,w");
        WRITE(descriptor.length, n + 60);
        FENCE("w,w");
        WRITE(descriptor.is_owned, 1);
    }
    for (long n = 0; hart == 3 && n < REQUESTS; n++) {
        while (!READ(descriptor.is_owned)) {}
        FENCE("r,r");
        long length = READ(descriptor.length);
        if (n % LOG == LOG - 1) {
            for (int i = 0; i < BINS; i++) WRITE(histogram[i], 0);
            MISSING("r,w"); // BUG
        } else {
            FENCE("r,w");
        }
        WRITE(descriptor.is_owned, 0);
        WRITE(lengths[n], length);
    }
    join_harts(hart);
    for (long n = 0; hart == 0 && n < REQUESTS; n++)
        if (lengths[n] != n + 60) return 1;
    return 0;
}
