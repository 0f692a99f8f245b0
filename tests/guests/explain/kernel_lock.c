// A kernel's spin lock, which knows its holder. Unlocking has no release.
struct spinlock {
    unsigned locked;
    long cpu;
};

static struct spinlock locks[2];
static volatile long counts[2], has_panicked;

static int holding(struct spinlock *lock, long cpu) { return lock->locked && lock->cpu == cpu; }

__attribute__((noipa)) static void acquire(struct spinlock *lock, long cpu)
{
    while (__sync_lock_test_and_set(&lock->locked, 1)) {}
    __sync_synchronize();
    lock->cpu = cpu;
}

__attribute__((noipa)) static void release(struct spinlock *lock, long cpu)
{
    if (!holding(lock, cpu)) has_panicked = 1;
    lock->cpu = 0;
    __asm__ volatile("" ::: "memory");
    *(volatile unsigned *)&lock->locked = 0; // BUG
}

int hart_main(long hart)
{
    for (int i = 0; i < 200; i++) {
        acquire(&locks[i % 2], hart + 1);
        counts[i % 2]++;
        release(&locks[i % 2], hart + 1);
    }
    return has_panicked;
}
