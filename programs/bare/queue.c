// A lock-free ring from hart 1 to hart 0. Without its fences an index can overtake the slot that
// it hands over, in either direction. Exit 1: a value arrived stale or overwritten.
#include "harts.h"

enum { SLOTS = 4, VALUES = 400 };
static volatile unsigned long slot[SLOTS], written, consumed;

static void push(unsigned long value) {
  unsigned long index = written;
  while (index - consumed == SLOTS) {}
  // The branch keeps the store below after the load above (rule 11).
  slot[index % SLOTS] = value;
  FIX("w,w");
  written = index + 1;
}

static unsigned long pop(void) {
  unsigned long index = consumed;
  while (written == index) {}
  FIX("r,r");
  unsigned long value = slot[index % SLOTS];
  FIX("r,w");
  consumed = index + 1;
  return value;
}

int hart_main(long hart) {
  if (hart > 1) return 0;
  for (unsigned long value = 1; value <= VALUES; value++) {
    if (hart == 1) push(value);
    else if (pop() != value) return 1;
  }
  return 0;
}
