// Leaves twenty bytes of signature, and prints the device tree.
#include "board.h"

extern volatile uint32_t begin_signature[5];
__asm__(".pushsection .data; .balign 16; .globl begin_signature, end_signature\n"
        "begin_signature: .zero 20; end_signature: .word -1; .popsection");

int hart_main(long hart, const uint8_t *tree) {
  if (hart) return 0;
  for (int i = 0; i < 5; i++) begin_signature[i] = 0x01020300 + i;
  for (int i = 0; i < (tree[6] << 8 | tree[7]); i++) UART[0] = tree[i];
  return 0;
}
