// The board, and a way to run a function in any mode until it traps. A failed CHECK exits with its line.
#pragma once
#include <stdint.h>

typedef uint64_t u64;

#define FENCE(sets) __asm__ volatile("fence " sets ::: "memory")
#define ASM(text) __asm__ volatile(text ::: "memory")
#define CSRR(name) ({ u64 v; __asm__ volatile("csrr %0, " #name : "=r"(v) :: "memory"); v; })
#define CSRW(name, v) __asm__ volatile("csrw " #name ", %0" :: "r"((u64)(v)) : "memory")
#define CSRS(name, v) __asm__ volatile("csrs " #name ", %0" :: "r"((u64)(v)) : "memory")
#define CSRC(name, v) __asm__ volatile("csrc " #name ", %0" :: "r"((u64)(v)) : "memory")
#define CHECK(condition) do { if (!(condition)) finish(__LINE__ << 16 | 0x3333); } while (0)

#define FINISHER (*(volatile uint32_t *)0x100000)
#define MSIP ((volatile uint32_t *)0x2000000)
#define MTIMECMP ((volatile u64 *)0x2004000)
#define MTIME (*(volatile u64 *)0x200bff8)
#define PLIC(offset) (*(volatile uint32_t *)(0xc000000L + (offset)))
#define UART ((volatile uint8_t *)0x10000000)

enum { USER, SUPERVISOR, MACHINE = 3 };
enum { SIE = 2, MIE = 8, MPP = 3 << 11, FS = 3 << 13, MPRV = 1 << 17, SUM = 1 << 18, MXR = 1 << 19,
       TVM = 1 << 20, TW = 1 << 21, TSR = 1 << 22 };
enum { SSI = 1 << 1, MSI = 1 << 3, STI = 1 << 5, MTI = 1 << 7, SEI = 1 << 9, MEI = 1 << 11 };
enum { RETURNED = -1, FETCH_ACCESS = 1, ILLEGAL, BREAKPOINT, LOAD_MISALIGNED, LOAD_ACCESS, STORE_MISALIGNED,
       STORE_ACCESS, ECALL_U, ECALL_S, ECALL_M = 11, FETCH_PAGE, LOAD_PAGE, STORE_PAGE = 15 };
#define INTERRUPT(bit) ((long)(1UL << 63 | __builtin_ctz(bit)))

static inline _Noreturn void finish(uint32_t command) {
  FINISHER = command;
  for (;;) {}
}

static inline void print(const char *text) {
  for (; *text; text++) {
    while (!(UART[5] & 0x20)) {}
    UART[0] = *text;
  }
}

// Calls function(a, b) in `mode`. Returns RETURNED and sets `result`, or mcause of the first trap to M-mode.
long run(long a, long b, void *function, long mode);
#define RUN(mode, function, a, b) run((long)(a), (long)(b), (void *)(function), mode)
extern volatile long result;
__asm__(".pushsection .bss; .balign 8; result: .zero 8; caller: .zero 16; .popsection\n"
        ".pushsection .text; .balign 4\n"
        "run: la t0, caller; sd ra, 0(t0); sd sp, 8(t0); la t0, 2f; csrw mtvec, t0\n"
        "  li t0, 0x1800; csrc mstatus, t0; slli a3, a3, 11; csrs mstatus, a3\n"
        "  csrw mepc, a2; la ra, 1f; mret\n"
        "1: ecall\n"
        ".balign 4\n"
        "2: li t0, 1 << 17; csrc mstatus, t0; li t0, 0x80; csrc mstatus, t0\n"
        "  sd a0, result, t0; csrr a0, mcause; csrr t0, mepc; la t1, 1b; bne t0, t1, 3f; li a0, -1\n"
        "3: la t0, caller; ld ra, 0(t0); ld sp, 8(t0); ret\n"
        ".popsection");

// Defines a function for RUN from instructions that use only temporaries and arguments.
#define SNIPPET(name, text) \
  void name(void);          \
  __asm__(".pushsection .text; .balign 4\n" #name ": " text "\nret\n.popsection")

SNIPPET(load, "ld a0, (a0)");
SNIPPET(store, "sd a1, (a0)");
SNIPPET(swap, "amoswap.d a0, a1, (a0)");
SNIPPET(nothing, "nop");
