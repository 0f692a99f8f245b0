// Exceptions, privilege checks, delegation, counters and triggers.
#include "board.h"

SNIPPET(illegal, ".word 0xffffffff");
SNIPPET(environment_call, "ecall");
SNIPPET(breakpoint, "ebreak");
SNIPPET(read_mstatus, "csrr a0, mstatus");
SNIPPET(read_satp, "csrr a0, satp");
SNIPPET(read_missing, "csrr a0, 0x7c0");
SNIPPET(read_time, "rdtime a0");
SNIPPET(write_hart_id, "csrw mhartid, zero");
SNIPPET(machine_return, "mret");
SNIPPET(supervisor_return, "sret");
SNIPPET(wait, "wfi");
SNIPPET(flush, "sfence.vma");
SNIPPET(use_float, "fmv.d.x ft0, a0");
SNIPPET(supervisor_handler, "csrr a0, scause");
SNIPPET(count_three, "csrr t0, minstret; nop; nop; csrr a0, minstret; sub a0, a0, t0");
SNIPPET(enabled_load, "csrsi mstatus, 8; ld a0, (a0)");

static long cells[2];

static void exceptions(void) {
  CHECK(RUN(MACHINE, illegal, 0, 0) == ILLEGAL);
  CHECK(CSRR(mepc) == (u64)illegal && CSRR(mtval) == 0xffffffff);
  CHECK(RUN(USER, environment_call, 0, 0) == ECALL_U && (CSRR(mstatus) & MPP) == 0);
  CHECK(RUN(SUPERVISOR, environment_call, 0, 0) == ECALL_S);
  CHECK(RUN(MACHINE, environment_call, 0, 0) == ECALL_M && (CSRR(mstatus) & MPP) == MPP);
  CHECK(RUN(USER, breakpoint, 0, 0) == BREAKPOINT);
  CHECK(RUN(MACHINE, load, 8, 0) == LOAD_ACCESS && CSRR(mtval) == 8);
  CHECK(RUN(MACHINE, store, -8, 0) == STORE_ACCESS && CSRR(mtval) == -8UL);
  CHECK(RUN(MACHINE, 0x4000, 0, 0) == FETCH_ACCESS && CSRR(mepc) == 0x4000);
  CHECK(RUN(MACHINE, UART, 0, 0) == FETCH_ACCESS);
  CHECK(RUN(USER, store, (char *)cells + 3, 77) == RETURNED);
  CHECK(RUN(USER, load, (char *)cells + 3, 0) == RETURNED && result == 77);
  CHECK(RUN(USER, swap, (char *)cells + 4, 0) == STORE_MISALIGNED);
}

static void privilege(void) {
  CHECK(RUN(SUPERVISOR, read_mstatus, 0, 0) == ILLEGAL);
  CHECK(RUN(MACHINE, read_missing, 0, 0) == ILLEGAL);
  CHECK(RUN(MACHINE, write_hart_id, 0, 0) == ILLEGAL);
  CHECK(RUN(SUPERVISOR, machine_return, 0, 0) == ILLEGAL);
  CHECK(RUN(USER, supervisor_return, 0, 0) == ILLEGAL && RUN(USER, wait, 0, 0) == ILLEGAL);
  CHECK(RUN(SUPERVISOR, read_satp, 0, 0) == RETURNED && RUN(SUPERVISOR, flush, 0, 0) == RETURNED);
  CSRS(mstatus, TVM | TW | TSR);
  CHECK(RUN(SUPERVISOR, read_satp, 0, 0) == ILLEGAL && RUN(SUPERVISOR, flush, 0, 0) == ILLEGAL);
  CHECK(RUN(SUPERVISOR, wait, 0, 0) == ILLEGAL && RUN(SUPERVISOR, supervisor_return, 0, 0) == ILLEGAL);
  CSRC(mstatus, TVM | TW | TSR | FS);
  CHECK(RUN(MACHINE, use_float, 0, 0) == ILLEGAL);
  CSRS(mstatus, 1 << 13);
  CHECK(RUN(USER, use_float, 0, 0) == RETURNED && (long)CSRR(sstatus) < 0);
}

static void delegation(void) {
  CSRW(stvec, supervisor_handler);
  CSRW(medeleg, 1 << ILLEGAL);
  CHECK(RUN(USER, illegal, 0, 0) == RETURNED && result == ILLEGAL && CSRR(sepc) == (u64)illegal);
  CHECK(RUN(MACHINE, illegal, 0, 0) == ILLEGAL);
  CSRW(medeleg, 0);
  CSRW(mie, SSI | STI);
  CSRW(mip, SSI | STI);
  CHECK(RUN(USER, nothing, 0, 0) == INTERRUPT(SSI) && CSRR(mepc) == (u64)nothing);
  CSRW(mideleg, SSI);
  CHECK(CSRR(sip) == SSI && RUN(USER, nothing, 0, 0) == INTERRUPT(STI));
  CSRC(mip, STI);
  CHECK(RUN(USER, nothing, 0, 0) == RETURNED && result == INTERRUPT(SSI));
  CSRW(mie, 0);
}

static void counters(void) {
  CHECK(RUN(MACHINE, count_three, 0, 0) == RETURNED && result == 3);
  CSRW(mcountinhibit, 4);
  CHECK(RUN(MACHINE, count_three, 0, 0) == RETURNED && result == 0);
  CSRW(mcountinhibit, 0);
  CHECK(RUN(SUPERVISOR, read_time, 0, 0) == ILLEGAL);
  CSRW(mcounteren, 2);
  CHECK(RUN(SUPERVISOR, read_time, 0, 0) == RETURNED && RUN(USER, read_time, 0, 0) == ILLEGAL);
  CSRW(scounteren, 2);
  CHECK(RUN(USER, read_time, 0, 0) == RETURNED);
}

static void triggers(void) {
  const u64 match = 2UL << 60, in_machine = 0x40, in_user = 8, on_fetch = 4, on_load = 1;
  CSRW(tdata2, &cells[1]);
  CSRW(tdata1, match | in_machine | on_load);
  CHECK(RUN(MACHINE, enabled_load, &cells[0], 0) == RETURNED);
  CHECK(RUN(MACHINE, enabled_load, &cells[1], 0) == BREAKPOINT && CSRR(mtval) == (u64)&cells[1]);
  CHECK(RUN(USER, load, &cells[1], 0) == RETURNED);
  CSRW(tdata2, (u64)nothing + 2);
  CSRW(tdata1, match | in_user | on_fetch);
  CHECK(RUN(USER, nothing, 0, 0) == BREAKPOINT && CSRR(mepc) == (u64)nothing + 2);
}

int hart_main(long hart) {
  if (hart) return 0;
  exceptions(), privilege(), delegation(), counters(), triggers();
  finish(0x5555);
}
