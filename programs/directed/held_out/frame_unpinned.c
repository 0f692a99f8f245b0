// Two readers of a cached frame each note the access in a private table and drop their pin. The evictor then reuses the frame.
#include "../case.h"

enum { AGES = HARD(90, 1), READERS = 2 };
static long frame PAGE = 7, pins PAGE = READERS, seen[READERS] PAGE;

static void *body(void *argument)
{
    long id = (long)argument, ages[AGES];
    if (id == 0) {
        while (READ(pins)) {}
        FENCE("r,w");
        WRITE(frame, -1);
        return NULL;
    }
    compute(HARD(4000 * id, 300));
    long contents = READ(frame);
    for (int i = 0; i < AGES; i++) WRITE(ages[i], i + id);
    MISSING("r,w"); // BUG
    __atomic_fetch_sub(&pins, 1, __ATOMIC_RELAXED);
    compute(HARD(0, 20));
    WRITE(seen[id - 1], contents);
    return NULL;
}

int main(void)
{
    spawn(READERS + 1, body);
    if (seen[0] != 7 || seen[1] != 7) FAIL("a pinned frame was reused");
}
