// A worker looks once, long after the installer has gone, whether a plugin is there. It sorts its input before it reads the plugin's limit.
#include "../case.h"

enum { ITEMS = HARD(40, 1), ROUNDS = HARD(1, 200) };
static struct { long limit, padding[15], installed; } plugins[ROUNDS];

__attribute__((noinline)) static void sort(volatile int *items)
{
    for (int i = 1; i < ITEMS; i++)
        for (int j = i; j > 0 && items[j - 1] > items[j]; j--) {
            int larger = items[j - 1];
            items[j - 1] = items[j];
            items[j] = larger;
        }
}

static void *install(void *unused)
{
    for (int i = 0; i < ROUNDS; i++) {
        compute(HARD(0, 8));
        WRITE(plugins[i].limit, 64);
        FENCE("w,w");
        WRITE(plugins[i].installed, 1);
    }
    return unused;
}

static void *work(void *unused)
{
    int items[ITEMS];
    for (int i = 0; i < ITEMS; i++) items[i] = i * 37 % 41;
    compute(HARD(150000, 0));
    for (int i = 0; i < ROUNDS; i++) {
        while (HARD(0, !READ(plugins[i].installed))) {}
        if (!READ(plugins[i].installed)) continue;
        MISSING("r,r"); // BUG
        sort(items);
        if (READ(plugins[i].limit) != 64) FAIL("an installed plugin has no limit");
    }
    return unused;
}

int main(void)
{
    pthread_t installer, worker;
    pthread_create(&worker, NULL, work, NULL);
    pthread_create(&installer, NULL, install, NULL);
    pthread_join(worker, NULL);
    pthread_join(installer, NULL);
}
