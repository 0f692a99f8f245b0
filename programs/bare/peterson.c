// Peterson's lock between harts 0 and 1. Without its fences each hart can read the other's flag
// before its own is visible, and both enter. Exit 1: an increment was lost.
#include "harts.h"

enum { ROUNDS = 200 };
static volatile int wants[2], waiter;
static volatile long counter;
static long started, finished;

static void lock(int me) {
  wants[me] = 1;
  FIX("w,w");
  waiter = me;
  FIX("w,r");
  while (wants[!me] && waiter == me) {}
  FIX("r,rw");
}

static void unlock(int me) {
  FIX("rw,w");
  wants[me] = 0;
}

int hart_main(long hart) {
  if (hart > 1) return 0;
  meet(&started, 2);
  for (long i = 0; i < ROUNDS; i++) {
    lock(hart);
    counter = counter + 1;
    unlock(hart);
  }
  meet(&finished, 2);
  return counter != 2 * ROUNDS;
}
