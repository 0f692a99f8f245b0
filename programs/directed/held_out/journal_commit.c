// A record is formatted by the C library, as many drafts were before it, and then its length is committed.
#include "../case.h"

enum { FIELDS = HARD(24, 0), DRAFTS = HARD(150, 0) };
static char journal[1024] PAGE;
static long committed PAGE;

__attribute__((noinline)) static long format(char *out, long id)
{
    long length = 1;
    WRITE(out[0], '{');
    for (long field = 0; field < FIELDS; field++) length += sprintf(out + length, "%ld=%ld,", field, id * field);
    return length;
}

static void *follow(void *unused)
{
    while (!READ(committed)) {}
    FENCE("r,r");
    if (READ(journal[0]) != '{') FAIL("a committed record has no start");
    return unused;
}

int main(void)
{
    pthread_t follower;
    char draft[sizeof journal];
    pthread_create(&follower, NULL, follow, NULL);
    for (long id = 0; id < DRAFTS; id++) format(draft, id);
    compute(300);
    long length = format(journal, DRAFTS);
    MISSING("w,w"); // BUG
    WRITE(committed, length);
    pthread_join(follower, NULL);
}
