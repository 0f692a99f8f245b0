// Sv39 and Sv48: permissions, A and D, superpages, aliases, the TLB and broken page tables.
#include "board.h"

enum { V = 1, R = 2, W = 4, X = 8, U = 16, A = 64, D = 128 };
#define PTE(address, flags) ((u64)(address) >> 12 << 10 | (flags))
#define PAGE __attribute__((aligned(4096)))

static volatile u64 root[512] PAGE, middle[512] PAGE, leaves[512] PAGE, first[512] PAGE, second[512] PAGE;

SNIPPET(store_then_load, "li t0, 0x1000; sd a1, (t0); ld a0, (a0)");
SNIPPET(flush_one, "sfence.vma a0");
SNIPPET(load_as_user, "li t0, 0x1800; csrc mstatus, t0; li t0, 1 << 17; csrs mstatus, t0; ld a0, (a0)");
// Loads from each of 4,096 pages twice, which is more than the TLB holds.
SNIPPET(sweep, "li a1, 0; li t0, 8192; li t2, 0xfff000; 1: slli t1, t0, 12; and t1, t1, t2; add t1, t1, a0;"
               "ld t1, (t1); add a1, a1, t1; addi t0, t0, -1; bnez t0, 1b; mv a0, a1");

static void set(volatile u64 *entry, u64 pte) {
  *entry = pte;
  ASM("sfence.vma");
}

static void permissions(void) {
  first[0] = 11;
  set(&leaves[1], PTE(first, V | R));
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == RETURNED && result == 11 && (leaves[1] & (A | D)) == A);
  CHECK(RUN(SUPERVISOR, store, 0x1008, 0) == STORE_PAGE && CSRR(mtval) == 0x1008 && !(leaves[1] & D));
  CHECK(RUN(SUPERVISOR, swap, 0x1000, 0) == STORE_PAGE && RUN(SUPERVISOR, 0x1000, 0, 0) == FETCH_PAGE);
  CHECK(RUN(MACHINE, load_as_user, 0x1000, 0) == LOAD_PAGE);
  set(&leaves[1], PTE(first, V | R | W | U));
  CHECK(RUN(MACHINE, load_as_user, 0x1000, 0) == RETURNED && result == 11);
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == LOAD_PAGE);
  CSRS(mstatus, SUM);
  CHECK(RUN(SUPERVISOR, store, 0x1000, 12) == RETURNED && first[0] == 12 && leaves[1] & D);
  CSRC(mstatus, SUM);
  CHECK(RUN(SUPERVISOR, store, 0x1000, 13) == STORE_PAGE);
  set(&leaves[1], PTE(first, V | X));
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == LOAD_PAGE);
  CSRS(mstatus, MXR);
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == RETURNED && result == 12);
}

static void aliases(void) {
  set(&leaves[1], PTE(first, V | R | W));
  set(&leaves[2], PTE(first, V | R | W));
  for (long i = 0; i < 200; i++) CHECK(RUN(SUPERVISOR, store_then_load, 0x2000, i) == RETURNED && result == i);
  // An access that crosses into a missing page faults there, and stores nothing.
  CHECK(RUN(SUPERVISOR, store, 0x2ffc, -1) == STORE_PAGE && CSRR(mtval) == 0x3000 && first[511] == 0);
  set(&leaves[3], PTE(second, V | R | W));
  CHECK(RUN(SUPERVISOR, store, 0x2ffc, -1) == RETURNED && first[511] == -1UL << 32 && second[0] == ~0U);
}

static void stale_entries(void) {
  first[0] = 1, second[0] = 2;
  set(&leaves[1], PTE(first, V | R | A));
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == RETURNED && result == 1);
  leaves[1] = PTE(second, V | R | A);
  RUN(MACHINE, flush_one, 0x2000, 0);
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == RETURNED && result == 1);
  RUN(MACHINE, flush_one, 0x1234, 0);
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == RETURNED && result == 2);
  // Any address within a superpage flushes all of it.
  set(&middle[1], PTE((u64)first & -0x200000, V | R | A));
  CHECK(RUN(SUPERVISOR, load, 0x200000 + (u64)first % 0x200000, 0) == RETURNED && result == 1);
  middle[1] = 0;
  RUN(MACHINE, flush_one, 0x3ff000, 0);
  CHECK(RUN(SUPERVISOR, load, 0x200000 + (u64)first % 0x200000, 0) == LOAD_PAGE);
  for (long i = 0; i < 4096; i += 64) *(volatile long *)(0x82000000 + (i << 12)) = i;
  CHECK(RUN(SUPERVISOR, sweep, 0x82000000, 0) == RETURNED && result == 63 * 4096);
}

static void broken_tables(void) {
  const u64 reserved[] = {PTE(first, R), PTE(first, V | W), PTE(first, V | R) | 1UL << 60, PTE(leaves, V)};
  for (int i = 0; i < 4; i++) {
    set(&leaves[1], reserved[i]);
    CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == LOAD_PAGE);
  }
  CHECK(RUN(SUPERVISOR, load, 1UL << 39 | (u64)first, 0) == LOAD_PAGE);
  set(&middle[1], PTE(0x80001000, V | R));
  CHECK(RUN(SUPERVISOR, load, 0x200000, 0) == LOAD_PAGE);
  set(&root[0], PTE(root, V));
  CHECK(RUN(SUPERVISOR, load, 0, 0) == LOAD_PAGE);
  set(&root[0], PTE(0x1000, V));
  CHECK(RUN(SUPERVISOR, store, 0, 0) == STORE_ACCESS);
  set(&root[0], PTE(1UL << 40, V | R | A));
  CHECK(RUN(SUPERVISOR, load, 16, 0) == LOAD_ACCESS && CSRR(mtval) == 16);
}

static void unmarked_pages(void) {
  const u64 ADUE = 1UL << 61;
  root[0] = PTE(middle, V), root[2] |= A | D;
  set(&leaves[1], PTE(first, V | R | W));
  CSRC(0x30a, ADUE);
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == LOAD_PAGE && !(leaves[1] & A));
  set(&leaves[1], PTE(first, V | R | W | A));
  CHECK(RUN(SUPERVISOR, load, 0x1000, 0) == RETURNED && RUN(SUPERVISOR, store, 0x1000, 0) == STORE_PAGE);
  CSRS(0x30a, ADUE);
  CHECK(RUN(SUPERVISOR, store, 0x1000, 5) == RETURNED && leaves[1] & D);
}

static void four_levels(void) {
  static volatile u64 top[512] PAGE;
  top[0] = top[255] = top[256] = PTE(root, V);
  CSRW(satp, 9UL << 60 | (u64)top >> 12);
  ASM("sfence.vma");
  CHECK(RUN(SUPERVISOR, load, 255UL << 39 | 0x1000, 0) == RETURNED && result == 5);
  CHECK(RUN(SUPERVISOR, load, -1UL << 47 | 0x1000, 0) == RETURNED && result == 5);
  CHECK(RUN(SUPERVISOR, load, 1UL << 47 | 0x1000, 0) == LOAD_PAGE);
}

int hart_main(long hart) {
  if (hart) return 0;
  root[0] = PTE(middle, V), middle[0] = PTE(leaves, V), root[2] = PTE(0x80000000, V | R | W | X);
  CSRW(satp, 8UL << 60 | (u64)root >> 12);
  CSRW(satp, 10UL << 60);
  CHECK(CSRR(satp) >> 60 == 8);
  permissions(), aliases(), stale_entries(), broken_tables(), unmarked_pages(), four_levels();
  finish(0x5555);
}
