// A kernel for OpenSBI on four harts: starts the others, passes a token round by IPI, sleeps and shuts down.
#include "board.h"

enum { HARTS = 4, LAPS = 3 };
enum { PUTCHAR = 1, TIME = 0x54494d45, IPI = 0x735049, RFENCE = 0x52464e43, HSM = 0x48534d, SRST = 0x53525354 };

__asm__(".pushsection .text.init, \"ax\"; .globl _start\n"
        "_start: la sp, stacks; addi t0, a0, 1; slli t0, t0, 12; add sp, sp, t0; j kernel; .popsection");
char stacks[HARTS][4096] __attribute__((aligned(16)));
void _start(void);

static volatile long token, entered, started;

static long sbi(long extension, long function, long first, long second, long third) {
  register long a0 __asm__("a0") = first, a1 __asm__("a1") = second, a2 __asm__("a2") = third;
  register long a3 __asm__("a3") = 0, a6 __asm__("a6") = function, a7 __asm__("a7") = extension;
  __asm__ volatile("ecall" : "+r"(a0), "+r"(a1) : "r"(a2), "r"(a3), "r"(a6), "r"(a7) : "memory");
  return a0;
}

static void say(const char *text) {
  while (*text) sbi(PUTCHAR, 0, *text++, 0, 0);
}

static void await(long interrupt) {
  while (!(CSRR(sip) & interrupt)) ASM("wfi");
  CSRC(sip, interrupt);
  FENCE("iorw,iorw");
}

static void pass_token(long hart) {
  token++;
  FENCE("iorw,iorw");
  CHECK(sbi(IPI, 0, 1 << (hart + 1) % HARTS, 0, 0) == 0);
}

void kernel(long hart, const uint32_t *tree) {
  CSRW(sie, SSI | STI);
  // OpenSBI 1.1 may start a hart before it has stored that hart's a1, so a1 cannot tell who is first.
  if (__atomic_fetch_add(&entered, 1, __ATOMIC_SEQ_CST)) {
    __atomic_fetch_add(&started, 1, __ATOMIC_SEQ_CST);
    for (;;) await(SSI), pass_token(hart);
  }
  CHECK(*tree == 0xedfe0dd0);
  for (long other = 0; other < HARTS; other++)
    if (other != hart) CHECK(sbi(HSM, 0, other, (long)_start, 0) == 0);
  while (started < HARTS - 1) {}
  say("all harts started\n");
  for (int lap = 1; lap <= LAPS; lap++) {
    pass_token(hart), await(SSI);
    CHECK(token == lap * HARTS);
  }
  say("the token came round\n");
  CHECK(sbi(RFENCE, 1, (1 << HARTS) - 1, 0, 0) == 0);
  u64 deadline = CSRR(time) + 1000000;
  sbi(TIME, 0, deadline, 0, 0);
  await(STI);
  CHECK(CSRR(time) >= deadline);
  say("shutting down\n");
  CHECK(sbi(SRST, 0, 0, 0, 0) == 0);
}
