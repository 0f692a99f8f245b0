// The parent cancels a task right after starting it, and takes the task's buffer back unless it has begun.
#include "../case.h"

static struct task { long cancelled, padding[15], begun, used_buffer; } task;

static void *run_task(void *unused)
{
    char *scratch = calloc(1, HARD(20000, 1));
    for (int i = 0; i < HARD(20000, 1); i += 8) WRITE(scratch[i], 1);
    WRITE(task.begun, 1);
    FENCE("rw,rw");
    if (!READ(task.cancelled)) task.used_buffer = 1;
    free(scratch);
    return unused;
}

int main(void)
{
    for (int round = 0; round < HARD(1, 300); round++) {
        pthread_t thread;
        task = (struct task){0};
        pthread_create(&thread, NULL, run_task, NULL);
        compute(HARD(0, round));
        WRITE(task.cancelled, 1);
        MISSING("rw,rw"); // BUG
        long taken_back = !READ(task.begun);
        compute(HARD(0, 50));
        pthread_join(thread, NULL);
        if (taken_back && task.used_buffer) FAIL("the task used a buffer that was taken back");
    }
}
