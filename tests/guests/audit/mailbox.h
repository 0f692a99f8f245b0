// A one-slot mailbox. tests/audit.rs reads each ordering's verdict from its comment.
#include <stdatomic.h>

struct mailbox {
    atomic_int full;
    atomic_long letters;
    volatile long letter;
};

void post(struct mailbox *box, long letter);
long take(struct mailbox *box);
void reset(struct mailbox *box);
