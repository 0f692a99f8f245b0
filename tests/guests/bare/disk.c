// A virtio-blk driver that writes sectors and reads them back. -DWEAK_NOTIFY and -DWEAK_ANSWER each lose a barrier.
#include "board.h"

#define DRIVE(offset) (*(volatile uint32_t *)(0x10001000L + (offset)))
enum { SIZE = 4, NEXT = 1, WRITABLE = 2, READ = 0, WRITE = 1, SECTORS = 8 };

static volatile struct { u64 address; uint32_t length; uint16_t flags, next; } table[SIZE] __attribute__((aligned(16)));
static volatile struct { uint16_t flags, index, ring[SIZE]; } available;
static volatile struct { uint16_t flags, index; struct { uint32_t head, length; } ring[SIZE]; } used;
static volatile u64 header[2], sector[64];
static volatile uint8_t status;

static void describe(int index, volatile void *buffer, int length, int flags) {
  table[index].address = (u64)buffer, table[index].length = length;
  table[index].flags = flags, table[index].next = index + 1;
}

static int request(int type, u64 number) {
  uint16_t index = available.index;
  header[0] = type, header[1] = number, status = 0xff;
  describe(0, header, 16, NEXT), describe(1, sector, 512, NEXT | (type == READ) * WRITABLE);
  describe(2, &status, 1, WRITABLE);
  FENCE("w,w");
  available.index = index + 1;
#ifdef WEAK_NOTIFY
  FENCE("w,w");
#else
  FENCE("w,o");
#endif
  DRIVE(0x50) = 0;
  while (used.index == index) {}
#ifndef WEAK_ANSWER
  FENCE("r,r");
#endif
  return status;
}

int hart_main(long hart) {
  if (hart) return 0;
  CHECK(DRIVE(0) == 0x74726976 && DRIVE(4) == 2 && DRIVE(8) == 2 && DRIVE(0x100) == SECTORS);
  DRIVE(0x38) = SIZE, DRIVE(0x80) = (u64)table, DRIVE(0x90) = (u64)&available, DRIVE(0xa0) = (u64)&used;
  DRIVE(0x44) = 1, DRIVE(0x70) = 15;
  PLIC(4) = 1, PLIC(0x2000) = 2;
  CHECK(request(READ, 0) == 0 && sector[0] == 0x0707070707070707);
  for (u64 i = 0; i < SECTORS; i++) {
    sector[0] = sector[63] = 'a' + i;
    CHECK(request(WRITE, i) == 0);
  }
  for (u64 i = 0; i < SECTORS; i++) CHECK(request(READ, i) == 0 && sector[0] == 'a' + i && sector[63] == 'a' + i);
  CHECK(request(READ, SECTORS) == 1 && request(WRITE, -1) == 1 && request(99, 0) == 2);
  FENCE("iorw,iorw");
  CHECK(CSRR(mip) & MEI && PLIC(0x200004) == 1 && DRIVE(0x60) == 1);
  finish(0x5555);
}
