// A test-and-set lock around a counter, for any number of harts from 2. Without its fences the
// counter's load and store slip out of the critical section. Exit 1: an increment was lost.
#include "harts.h"

enum { ROUNDS = 200, MAX_HARTS = 64 };
static volatile int held;
static volatile long counter, increments[MAX_HARTS];
static long started;

static void lock(void) {
  while (__atomic_exchange_n(&held, 1, __ATOMIC_RELAXED))
    while (held) {}
  FIX("r,rw");
}

static void unlock(void) {
  FIX("rw,w");
  held = 0;
}

int hart_main(long hart) {
  meet(&started, 2);
  for (long i = 1; i <= ROUNDS; i++) {
    lock();
    counter = counter + 1;
    increments[hart] = i;
    unlock();
  }
  if (hart != 0) return 0;

  // Nothing tells how many harts there are, so wait for hart 1 and audit under the lock.
  while (increments[1] < ROUNDS) {}
  long expected = 0;
  lock();
  for (long other = 0; other < MAX_HARTS; other++) expected += increments[other];
  long found = counter;
  unlock();
  return found != expected;
}
