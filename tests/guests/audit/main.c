#include "mailbox.h"
#include <assert.h>
#include <pthread.h>

enum { LETTERS = 100 };
static struct mailbox box;

static void *sender(void *unused) {
    for (long letter = 1; letter <= LETTERS; letter++) post(&box, letter);
    return unused;
}

int main(int argc, char **argv) {
    pthread_t thread;
    if (argc > 1) reset(&box);
    pthread_create(&thread, 0, sender, 0);
    for (long letter = 1; letter <= LETTERS; letter++) assert(take(&box) == letter);
    return pthread_join(thread, 0);
}
