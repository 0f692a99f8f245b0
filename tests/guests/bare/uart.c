// Echoes a line of input in capitals. The last hart serves the UART's interrupts, through the PLIC.
#include "board.h"

enum { IRQ = 10, RECEIVED = 1, EMPTY = 2, CONTEXT = 2 * (HARTS - 1) };
#define CLAIM PLIC(0x200004 + 0x1000 * CONTEXT)

static volatile int lines, empties;

__attribute__((interrupt, aligned(4))) static void serve(void) {
  CHECK((long)CSRR(mcause) == INTERRUPT(MEI) && CLAIM == IRQ);
  FENCE("i,io");
  int cause = UART[2] & 15;
  if (cause == 2) empties++;
  if (cause == 4) {
    char byte = UART[0];
    UART[0] = byte >= 'a' ? byte - 32 : byte;
    lines += byte == '\n';
  }
  FENCE("io,o");
  CLAIM = IRQ;
}

static void await(volatile int *count) {
  while (!*count) ASM("wfi; csrsi mstatus, 8; csrci mstatus, 8");
}

int hart_main(long hart) {
  CSRW(mie, MEI | SEI);
  if (hart != HARTS - 1) for (;;) ASM("wfi");
  CSRW(mtvec, serve);
  PLIC(4 * IRQ) = 1;
  PLIC(0x2000 + 0x80 * CONTEXT) = 1 << IRQ;
  print("> ");
  UART[1] = EMPTY;
  await(&empties);
  UART[1] = RECEIVED;
  await(&lines);
  finish(0x5555);
}
