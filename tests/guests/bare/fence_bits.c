// Message passing, 200 rounds. Exit 1: hart 1 saw the flag, and then the old data.
// The data and the flag each live in RAM or in a device, and the fences are -DSEND and -DRECEIVE.
// With -DINTERRUPT_FLAG the flag is a software interrupt that ends a WFI.
#include "board.h"

#define ROUNDS 200
static volatile uint32_t cells[2][16], done, stale;

#ifdef DEVICE_DATA
#define DATA PLIC(4)
#else
#define DATA cells[0][0]
#endif
#if defined DEVICE_FLAG || defined INTERRUPT_FLAG
#define FLAG MSIP[1]
#else
#define FLAG cells[1][0]
#endif

// The interrupt lands just after the loop that waits for it.
SNIPPET(sleep, "la t0, 2f; csrw mtvec, t0; csrwi mie, 8; csrsi mstatus, 8; 1: wfi; j 1b; .balign 4; 2:");

int hart_main(long hart) {
  if (hart > 1) return 0;
  for (uint32_t round = 1; round <= ROUNDS; round++) {
    uint32_t message = round % 7 + 1;
    if (hart == 0) {
      DATA = message;
      FENCE(SEND);
      FLAG = 1;
      while (done < round) {}
    } else {
      // No branch lies between the two loads, because a device is never read speculatively.
      uint32_t flag, data;
      do {
#ifdef INTERRUPT_FLAG
        sleep(), flag = 1;
#else
        flag = FLAG;
#endif
        FENCE(RECEIVE);
        data = DATA;
      } while (!flag);
      if (data != message) stale = 1;
      FLAG = 0;
      FENCE("iorw,iorw");
      done = round;
    }
    FENCE("iorw,iorw");
  }
  return stale;
}
