// Two harts pass messages without a fence, before "up" and after it, and say how that went.
#include "board.h"

enum { ROUNDS = 100 };
static volatile long message[2 * ROUNDS], flag[2 * ROUNDS], heard;

int hart_main(long hart) {
  for (long i = 0; i < 2 * ROUNDS; i++) {
    if (hart) {
      while (heard < i) {}
      message[i] = 1, flag[i] = 1;
      continue;
    }
    if (i == ROUNDS) print("up\r\n");
    while (!flag[i]) {}
    if (!message[i]) print(i < ROUNDS ? "BUG: early\r\n" : "BUG: late\r\nits backtrace\r\n");
    heard = i + 1;
  }
  if (hart) return 0;
  print("done\r\n");
  CSRW(mie, MTI);
  for (;;) ASM("wfi");
}
