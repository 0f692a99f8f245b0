// Goes wrong in the way that -DFAULT names.
#include "board.h"

extern volatile u64 tohost;
static u64 root[512] __attribute__((aligned(4096)));

SNIPPET(illegal, "unimp");
SNIPPET(retry, "mret");
SNIPPET(vector, ".word 0x02008057");
SNIPPET(shift_and_add, ".insn r 0x33, 2, 0x10, a0, a0, a0");

__attribute__((noinline)) void unmapped(void) { *(volatile long *)0x4000 = 1; }
void float_off(void) { CSRC(mstatus, FS); ASM("fmv.d.x ft0, zero"); }
void wild_vector(void) { CSRW(mtvec, 0x4000); ASM("ecall"); }
void faulting_handler(void) { CSRW(mtvec, illegal); unmapped(); }
void idle_handler(void) { CSRW(mtvec, retry); unmapped(); }
void lone_interrupt(void) { CSRW(mie, MTI); CSRS(mstatus, MIE); }
void sleep(void) { for (;;) ASM("wfi"); }
void endless_timer(void) { MTIMECMP[0] = -1; CSRW(mie, MTI); sleep(); }
void bad_command(void) { tohost = 2; sleep(); }
void exit_256(void) { tohost = 256 << 1 | 1; sleep(); }
void exit_negative(void) { tohost = -3; sleep(); }
void fail_with_zero(void) { finish(0x3333); }
void reset(void) { finish(0x7777); }

void looping_tables(void) {
  for (int i = 0; i < 512; i++) root[i] = (u64)root >> 2 | 1;
  CSRW(satp, 8UL << 60 | (u64)root >> 12);
  ASM("sfence.vma");
  CSRW(medeleg, -1);
  CSRW(stvec, illegal);
  RUN(SUPERVISOR, nothing, 0, 0);
}

int hart_main(long hart) {
  if (hart == 0) FAULT();
  return 0;
}
