#include "mailbox.h"

void post(struct mailbox *box, long letter) {
    while (atomic_load_explicit(&box->full, memory_order_relaxed)) {}
    box->letter = letter;
    __asm__ volatile("amoswap.w.aqrl x0, %1, %0" : "+A"(box->full) : "r"(1) : "memory"); // needed
    atomic_fetch_add_explicit(&box->letters, 1, memory_order_acquire); // unnoticed
}

long take(struct mailbox *box) {
    while (!atomic_load_explicit(&box->full, memory_order_acquire)) {} // needed
    long letter = box->letter;
    atomic_store_explicit(&box->full, 0, memory_order_release); // needed
    return letter;
}

void reset(struct mailbox *box) {
    atomic_thread_fence(memory_order_seq_cst); // not_run <script>alert(1)</script>
    box->letter = 0;
}
