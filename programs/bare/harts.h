// What the bare-metal examples share. Every hart enters hart_main; hart 0's result is the exit code.
#pragma once

#define FENCE(sets) __asm__ volatile("fence " sets ::: "memory")

// A fence that only the mended build has. The broken build still keeps the compiler in order.
#ifdef FIXED
#define FIX(sets) FENCE(sets)
#else
#define FIX(sets) __asm__ volatile("" ::: "memory")
#endif

// Counts this hart in, and waits until the count reaches `harts`.
static inline void meet(long *count, long harts) {
  FENCE("rw,rw");
  __atomic_fetch_add(count, 1, __ATOMIC_RELAXED);
  while (__atomic_load_n(count, __ATOMIC_RELAXED) < harts) {}
  FENCE("rw,rw");
}
