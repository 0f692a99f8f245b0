// A client that finds the primary copy empty falls back on a replica. Only a reordering leads there, and it takes a second to fail.
#include "../case.h"

enum { ROUNDS = HARD(1, 300) };
static struct copy { long value, padding[7], valid, more[7]; } primary[ROUNDS] PAGE, replica[ROUNDS] PAGE;
static long served;

static void *body(void *role)
{
    for (int i = 0; i < ROUNDS; i++) {
        if ((long)role == 0) {
            while (!READ(primary[i].valid)) {}
            FENCE("r,r");
            long value = READ(primary[i].value);
            if (!value) {
                while (!READ(replica[i].valid)) {}
                MISSING("r,r"); // BUG
                value = READ(replica[i].value);
            }
            if (value != 5) FAIL("both copies are empty");
            WRITE(served, i + 1);
        } else if ((long)role == 1) {
            while (!READ(primary[i].valid)) {}
            compute(HARD(400, 4));
            WRITE(replica[i].value, 5);
            FENCE("w,w");
            WRITE(replica[i].valid, 1);
        } else {
            while (READ(served) < i) {}
            WRITE(primary[i].value, 5);
            MISSING("w,w"); // BUG
            WRITE(primary[i].valid, 1);
        }
    }
    return NULL;
}

int main(void) { spawn(3, body); }
