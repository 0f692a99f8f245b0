// Every hart sleeps for hours of virtual time, and hart 0 is then interrupted in a busy loop.
#include "board.h"

#define HOUR (3600 * 10000000UL)

static volatile long ticks[64];

__attribute__((interrupt, aligned(4))) static void tick(void) {
  long hart = CSRR(mhartid);
  CHECK((long)CSRR(mcause) == INTERRUPT(MTI) && CSRR(time) >= MTIMECMP[hart]);
  ticks[hart]++;
  MTIMECMP[hart] = -1;
}

SNIPPET(spin, "csrsi mstatus, 8; 1: j 1b");

int hart_main(long hart) {
  CSRW(mtvec, tick);
  CSRW(mie, MTI);
  for (long round = 1; round <= 5; round++) {
    u64 deadline = round * HOUR + hart;
    MTIMECMP[hart] = deadline;
    while (ticks[hart] < round) {
      ASM("wfi; csrsi mstatus, 8; csrci mstatus, 8");
    }
    CHECK(ticks[hart] == round && MTIME - deadline < 10000000);
  }
  if (hart) return 0;
  MTIMECMP[0] = MTIME + 100;
  CHECK(RUN(MACHINE, spin, 0, 0) == INTERRUPT(MTI) && CSRR(mip) & MTI);
  finish(0x5555);
}
