// A hart joins an address space, restores a context and caches a mapping. The hart that unmaps it flushes only those that have joined.
#include "../case.h"

enum { REGISTERS = HARD(64, 1) };
static long joined PAGE, mapping PAGE = 0xcf, context[2][REGISTERS] PAGE, cached PAGE, flushed PAGE;

__attribute__((noinline)) static void restore(void)
{
    for (int i = 0; i < REGISTERS; i++) WRITE(context[0][i], READ(context[1][i]));
}

int hart_main(long hart)
{
    if (hart == 2) {
        for (int i = 0; i < HARD(400, 0); i++) restore();
        __atomic_fetch_or(&joined, 1 << hart, __ATOMIC_RELAXED);
        MISSING("w,r"); // BUG
        restore();
        WRITE(cached, READ(mapping));
    } else if (hart == 1) {
        compute(HARD(3000, 0));
        WRITE(mapping, 0);
        FENCE("w,r");
        WRITE(flushed, READ(joined));
    }
    join_harts(hart);
    return cached && !flushed;
}
