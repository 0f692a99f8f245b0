// Physical memory protection, with regions that split a page.
#include "board.h"

enum { R = 1, W = 2, X = 4, TOR = 8, NA4 = 16, NAPOT = 24, LOCK = 128 };
#define OPEN ((NAPOT | R | W | X) << 16)

static volatile u64 cells[512] __attribute__((aligned(4096)));

SNIPPET(two_words, ".option push; .option norvc; nop; nop; .option pop");

int hart_main(long hart) {
  if (hart) return 0;
  CSRW(pmpcfg0, 0);
  CHECK(RUN(USER, nothing, 0, 0) == FETCH_ACCESS && RUN(MACHINE, nothing, 0, 0) == RETURNED);
  CSRW(pmpaddr2, -1);
  CSRW(pmpaddr0, (u64)&cells[2] >> 2);
  CSRW(pmpaddr1, (u64)&cells[4] >> 2);
  CSRW(pmpcfg0, OPEN | (TOR | R) << 8);
  for (int i = 0; i < 6; i++) {
    CHECK(RUN(SUPERVISOR, store, &cells[i], 1) == (i / 2 == 1 ? STORE_ACCESS : RETURNED));
    CHECK(RUN(SUPERVISOR, load, &cells[i], 0) == RETURNED && result == (i / 2 != 1));
  }
  CHECK(RUN(USER, swap, &cells[2], 0) == STORE_ACCESS && RUN(MACHINE, store, &cells[2], 5) == RETURNED);
  // An entry that covers only half of an access refuses it.
  CSRW(pmpcfg0, OPEN | NA4 | R | W);
  CHECK(RUN(USER, load, &cells[2], 0) == LOAD_ACCESS && CSRR(mtval) == (u64)&cells[2]);
  // The second instruction of a function.
  CSRW(pmpaddr0, ((u64)two_words + 4) >> 2);
  CHECK(RUN(USER, two_words, 0, 0) == FETCH_ACCESS && CSRR(mepc) == (u64)two_words + 4);
  CSRW(pmpaddr0, (u64)&cells[8] >> 2 | 1);
  CSRW(pmpcfg0, OPEN | LOCK | NAPOT | R);
  CSRW(pmpcfg0, OPEN);
  CSRW(pmpaddr0, 0);
  CHECK(RUN(MACHINE, store, &cells[9], 0) == STORE_ACCESS && RUN(MACHINE, store, &cells[10], 0) == RETURNED);
  finish(0x5555);
}
