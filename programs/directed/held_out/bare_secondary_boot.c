// The boot hart builds a table for each hart and lets them go. They come to look only after a long self-test.
#include "../case.h"

enum { ENTRIES = HARD(512, 2) };
static long tables[HARTS][ENTRIES] PAGE, go PAGE, faults PAGE;

int hart_main(long hart)
{
    if (hart == 0) {
        compute(HARD(0, 50));
        for (long owner = 0; owner < HARTS; owner++)
            for (long i = 0; i < ENTRIES; i++) WRITE(tables[owner][i], i << 10 | 0xcf);
        MISSING("w,w"); // BUG
        WRITE(go, 1);
        compute(HARD(100, 50));
    } else if (hart < HARTS) {
        compute(HARD(20000 * hart, 0));
        while (!READ(go)) {}
        FENCE("r,r");
        if (!READ(tables[hart][ENTRIES / 2])) WRITE(faults, 1);
    }
    join_harts(hart);
    return READ(faults);
}
