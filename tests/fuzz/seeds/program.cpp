// Small, but with each kind of debug information that we read.
namespace ring {
struct Slot { volatile long value; unsigned ready : 1; union { int word; char bytes[4]; }; };
struct Base { int size; };
struct Queue : Base { Slot slots[2][2]; Queue *next; } queue;

static inline void publish(Slot *slot) { __atomic_store_n(&slot->word, 1, __ATOMIC_RELEASE); }

__attribute__((noinline)) long push(Queue *to, long depth) {
  publish(&to->slots[1][1]);
  return depth ? push(to->next, depth - 1) * to->size : to->slots[0][1].value;
}
}

volatile long tohost;

extern "C" void _start() {
  asm volatile("addi sp, %0, 2000" : : "r"(&tohost));
  tohost = ring::push(&ring::queue, 2) | 1;
}
