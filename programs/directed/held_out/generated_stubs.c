// 512 generated stubs, in 200 KiB of code, each make one call to a server. One of them reads its reply without a fence.
#include "../case.h"

enum { STUBS = 512, FAULTY = HARD(389, 1) };
static long request PAGE, replied PAGE, replies[STUBS] PAGE, options[8] PAGE;

static inline __attribute__((always_inline)) void call(long number)
{
    __asm__ volatile(".rept 80\nld t1,%0\n.endr" ::"m"(options[0]) : "t1");
    WRITE(request, number + 1);
    while (READ(replied) != number + 1) {}
    if (number != FAULTY) FENCE("r,r");
    else MISSING("r,r"); // BUG
    if (READ(replies[number]) != ~number) FAIL("call %ld has no reply", number);
}

#define CALL_8(call, n) call(8 * (n)), call(8 * (n) + 1), call(8 * (n) + 2), call(8 * (n) + 3), \
    call(8 * (n) + 4), call(8 * (n) + 5), call(8 * (n) + 6), call(8 * (n) + 7)
#define GROUP(n) CALL_8(call, 8 * (n)), CALL_8(call, 8 * (n) + 1), CALL_8(call, 8 * (n) + 2), CALL_8(call, 8 * (n) + 3), \
    CALL_8(call, 8 * (n) + 4), CALL_8(call, 8 * (n) + 5), CALL_8(call, 8 * (n) + 6), CALL_8(call, 8 * (n) + 7)

static void *body(void *is_client)
{
    if (is_client) GROUP(0), GROUP(1), GROUP(2), GROUP(3), GROUP(4), GROUP(5), GROUP(6), GROUP(7);
    for (long number = 0; !is_client && number < STUBS; number++) {
        while (READ(request) != number + 1) {}
        WRITE(replies[number], ~number);
        FENCE("w,w");
        WRITE(replied, number + 1);
    }
    return NULL;
}

int main(void) { spawn(2, body); }
