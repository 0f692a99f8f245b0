// The console and the proxied calls of HTIF, with no fence between a call and its arguments.
#include "board.h"

extern volatile u64 tohost, fromhost;

static u64 ask(u64 command) {
  u64 answer;
  tohost = command;
  while (!(answer = fromhost)) {}
  fromhost = 0;
  return answer;
}

static long call(long number, long first, const volatile void *buffer, long length) {
  static volatile long block[8];
  block[0] = number, block[1] = first, block[2] = (long)buffer, block[3] = length;
  ask((u64)block);
  return block[0];
}

int hart_main(long hart) {
  static volatile char line[16];
  if (hart) return 0;
  for (const char *text = "console\n"; *text; text++) {
    tohost = 0x0101UL << 48 | *text;
    while (tohost) {}
  }
  CHECK(ask(0x0100UL << 48) == (0x0100UL << 48 | 0x100 | 'h'));
  CHECK(call(63, 0, line, 16) == 5 && call(63, 0, line, 16) == 0);
  CHECK(call(64, 1, line, 5) == 5 && call(64, 2, "to stderr\n", 10) == 10);
  CHECK(call(64, 1, 0, 1) == -14 && call(64, 1, line, -1) == -14);
  CHECK(call(64, 7, line, 1) == -9 && call(999, 0, 0, 0) == -38);
  return call(93, 42, 0, 0);
}
