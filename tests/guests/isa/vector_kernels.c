// Loops that a compiler vectorises, each with a checksum.
// Usage: vector_kernels ROUNDS [NAME]
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { N = 4099, SIDE = 48 };
#define KERNEL __attribute__((noinline)) static uint64_t

static uint8_t bytes[3 * N], other_bytes[3 * N];
static int16_t halves[N];
static int32_t words[N], other_words[N];
static uint64_t longs[N];
static float singles[N], other_singles[N];
static double left[SIDE][SIDE], right[SIDE][SIDE], product[SIDE][SIDE];

KERNEL add(int round)
{
    for (int i = 0; i < N; i++)
        other_words[i] = (uint32_t)other_words[i] + words[i] + round;
    return other_words[round % N];
}

KERNEL hash(int round)
{
    for (int i = 0; i < N; i++) {
        uint64_t x = (longs[i] + round) * 0x9e3779b97f4a7c15;
        longs[i] = (x << 23 | x >> 41) ^ x >> 7 ^ __builtin_popcountll(x);
    }
    return longs[round % N];
}

KERNEL dot(int round)
{
    int64_t sum = round;
    for (int i = 0; i < N; i++)
        sum += halves[i] * (int8_t)bytes[i];
    return sum;
}

KERNEL count(int round)
{
    unsigned letters = 0;
    for (int i = 0; i < 3 * N; i++) {
        uint8_t c = bytes[i] + round;
        letters += c >= 'a' && c <= 'z';
        other_bytes[i] = c >= 'a' && c <= 'z' ? c - 32 : c;
    }
    return letters + other_bytes[round % N];
}

KERNEL grey(int round)
{
    for (int i = 0; i < N; i++)
        other_bytes[i] = (77 * bytes[3 * i] + 150 * bytes[3 * i + 1] + 29 * bytes[3 * i + 2] + round) >> 8;
    return other_bytes[round % N];
}

KERNEL gather(int round)
{
    uint32_t sum = 0;
    for (int i = 0; i < N; i++)
        if (halves[i] > round % 100)
            sum += words[(halves[i] + round) & 4095];
    return sum;
}

KERNEL clamp(int round)
{
    int32_t most = 0;
    for (int i = 0; i < N; i++) {
        int32_t value = abs(words[i] >> 12) - round;
        other_words[i] = value < 100 ? 100 : value > 90000 ? 90000 : value;
        most = value > most ? value : most;
    }
    return most + other_words[round % N];
}

KERNEL saxpy(int round)
{
    for (int i = 0; i < N; i++)
        other_singles[i] = 0.75f * other_singles[i] + singles[i] * round;
    return (int64_t)other_singles[round % N];
}

KERNEL convert(int round)
{
    for (int i = 0; i < N; i++)
        other_words[i] = (int32_t)(fabsf(singles[i] + round) / (1.5f + bytes[i])) + (int32_t)floorf(singles[i]);
    return other_words[round % N];
}

KERNEL matmul(int round)
{
    for (int i = 0; i < SIDE; i += 8)
        for (int k = 0; k < SIDE; k++)
            for (int j = 0; j < SIDE; j++)
                product[i][j] += left[i][k] * right[k][j];
    return (int64_t)product[0][round % SIDE];
}

static const struct {
    const char *name;
    uint64_t (*run)(int);
} kernels[] = {{"add", add},       {"hash", hash},   {"dot", dot},     {"count", count},     {"grey", grey},
               {"gather", gather}, {"clamp", clamp}, {"saxpy", saxpy}, {"convert", convert}, {"matmul", matmul}};

int main(int argc, char **argv)
{
    uint64_t state = 1;
    for (int i = 0; i < 3 * N; i++) {
        state = state * 6364136223846793005 + 1442695040888963407;
        bytes[i] = state >> 56, halves[i % N] = state >> 40, words[i % N] = state >> 30, longs[i % N] = state;
        singles[i % N] = halves[i % N] / 7.0f;
        left[i % SIDE][i / SIDE % SIDE] = bytes[i] / 3.0, right[i / SIDE % SIDE][i % SIDE] = halves[i % N] / 11.0;
    }
    for (size_t k = 0; k < sizeof kernels / sizeof *kernels; k++) {
        if (argc > 2 && strcmp(argv[2], kernels[k].name) != 0)
            continue;
        uint64_t sum = 0;
        for (int round = 0, rounds = atoi(argv[1]); round < rounds; round++)
            sum = 31 * sum + kernels[k].run(round);
        printf("%s %016lx\n", kernels[k].name, sum);
    }
}
