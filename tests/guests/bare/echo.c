// Sets the UART up as drivers do, and answers each byte with the time of its arrival until it gets a '.'.
#include "board.h"

int hart_main(long hart) {
  if (hart) return 0;
  UART[2] = 7, (void)UART[5], (void)UART[0];
  PLIC(4 * 10) = 1, PLIC(0x2000) = 1 << 10, UART[1] = 1;
  CSRW(mie, MEI);
  print("ready\n");
  for (;;) {
    while (!(UART[5] & 1)) {
      FENCE("iorw,iorw");
      PLIC(0x200004) = PLIC(0x200004);
      ASM("wfi");
    }
    char line[] = {UART[0], ' ', 'a' + MTIME % 26, 'a' + MTIME / 26 % 26, '\n', 0};
    print(line);
    if (*line == '.') return 3;
  }
}
