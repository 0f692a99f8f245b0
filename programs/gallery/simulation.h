// The private computation amid which each rare_ program has its one chance to fail.
#pragma once

struct simulation { unsigned long state, visits[64]; };

static inline unsigned long next_random(unsigned long *state)
{
    *state ^= *state << 13;
    *state ^= *state >> 7;
    return *state ^= *state << 17;
}

// About a thousand instructions a step, on the caller's own memory.
__attribute__((noinline)) static void simulate(struct simulation *simulation, int steps)
{
    unsigned long state = simulation->state;
    for (int i = 0; i < 72 * steps; i++) simulation->visits[next_random(&state) % 64]++;
    simulation->state = state;
    // Keeps the work even where its result is not used.
    __asm__ volatile("" : : "r"(simulation) : "memory");
}
