// Of a pool's nine workers, two each close an account and two record which closed first. The records must not disagree.
#include "../case.h"

enum { WORKERS = HARD(9, 4), ROUNDS = HARD(4, 400) };
enum { CLOSES_A = HARD(1, 0), CLOSES_B = HARD(7, 1), AUDITS = HARD(4, 2), REPORTS = HARD(8, 3) };
static struct { long a, padding[7], b, more[7], a_first, b_first; } days[ROUNDS];
static long chores;
static pthread_barrier_t morning;

static void *body(void *argument)
{
    long id = (long)argument;
    for (int day = 0; day < ROUNDS; day++) {
        pthread_barrier_wait(&morning);
        if (id == CLOSES_A) {
            WRITE(days[day].a, 1);
        } else if (id == CLOSES_B) {
            compute(HARD(0, day % 40));
            WRITE(days[day].b, 1);
        } else if (id == AUDITS) {
            while (!READ(days[day].a)) {}
            FENCE("r,r");
            days[day].a_first = !READ(days[day].b);
        } else if (id == REPORTS) {
            while (!READ(days[day].b)) {}
            MISSING("r,r"); // BUG
            days[day].b_first = !READ(days[day].a);
        } else {
            compute(200 * id);
            __atomic_fetch_add(&chores, 1, __ATOMIC_RELAXED);
        }
    }
    return NULL;
}

int main(void)
{
    pthread_barrier_init(&morning, NULL, WORKERS);
    spawn(WORKERS, body);
    for (int day = 0; day < ROUNDS; day++)
        if (days[day].a_first && days[day].b_first) FAIL("each account closed first on day %d", day);
}
