// The supervisor's own timer. With -DLOCKUP, hart 0 then spins with its interrupt waiting while hart 1 ticks on.
#include "board.h"

#define STCE (1UL << 63)
SNIPPET(set_timer, "csrw 0x14d, a0");
SNIPPET(sleep, "wfi; csrr a0, sip");
SNIPPET(spin, "1: j 1b");

int hart_main(long hart) {
  CSRW(mie, hart ? MTI : STI);
  while (hart) {
    MTIMECMP[hart] = MTIME + 100000;
    ASM("wfi");
  }
  CSRW(mideleg, STI);
  CSRW(mcounteren, 2);
  CHECK(RUN(SUPERVISOR, set_timer, 0, 0) == ILLEGAL);
  CSRS(0x30a, STCE);
  CSRW(mcounteren, 0);
  CHECK(RUN(SUPERVISOR, set_timer, 0, 0) == ILLEGAL);
  CSRW(mcounteren, 2);
  CSRS(mip, STI);
  u64 due = MTIME + 50000;
  CHECK(RUN(SUPERVISOR, set_timer, due, 0) == RETURNED && !(CSRR(mip) & STI));
  CHECK(RUN(SUPERVISOR, sleep, 0, 0) == RETURNED && result == STI && MTIME - due < 100);
#ifdef LOCKUP
  RUN(SUPERVISOR, spin, 0, 0);
#endif
  CHECK(RUN(SUPERVISOR, set_timer, -1, 0) == RETURNED && !(CSRR(mip) & STI));
  finish(0x5555);
}
