// Runs random encodings of the extensions beyond RV64GC on awkward operands, and prints a line for
// each: what ran, then a digest of all the state that it left, or "illegal". It knows no table of
// instructions, only where in the encoding space they lie.
//
// Usage: random_instructions SEED COUNT [threaded]. With a third argument, another thread keeps
// reading the data, so that accesses go through the ordering engine.
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MAX_VLENB = 128, DATA_SIZE = 3072, ROUNDS = 3 };

static struct state {
    uint64_t x[8], f[8]; // Registers 10 to 17.
    uint64_t vtype, vl, vstart, vcsr, fcsr;
    uint8_t v[32 * MAX_VLENB];
} state;

// Accesses straddle the two pages.
static uint8_t pages[8192] __attribute__((aligned(4096)));
static uint8_t *const data = pages + 4096 - DATA_SIZE / 2;

// Loads the state, calls the code, and stores the state.
void run(struct state *, void *code);
__asm__(".option push\n.option arch,+v\n"
        "run: mv t0,a0; mv t1,a1; csrr t3,vlenb; slli t3,t3,3; csrw vstart,zero\n"
        "addi t2,t0,168\n.irp n,0,8,16,24\n vl8re8.v v\\n,(t2); add t2,t2,t3\n.endr\n"
        "ld a0,128(t0); ld a1,136(t0); vsetvl zero,a1,a0\n"
        "ld a0,144(t0); csrw vstart,a0; ld a0,152(t0); csrw vcsr,a0; ld a0,160(t0); csrw fcsr,a0\n"
        ".irp n,0,1,2,3,4,5,6,7\n ld a\\n,8*\\n(t0); fld fa\\n,64+8*\\n(t0)\n.endr\n"
        "jalr t4,t1\n"
        ".irp n,0,1,2,3,4,5,6,7\n sd a\\n,8*\\n(t0); fsd fa\\n,64+8*\\n(t0)\n.endr\n"
        "csrr a0,vtype; sd a0,128(t0); csrr a0,vl; sd a0,136(t0); csrrw a0,vstart,zero; sd a0,144(t0)\n"
        "csrr a0,vcsr; sd a0,152(t0); csrrw a0,fcsr,zero; sd a0,160(t0)\n"
        "addi t2,t0,168\n.irp n,0,8,16,24\n vs8r.v v\\n,(t2); add t2,t2,t3\n.endr\n"
        "ret\n.option pop");

static uint64_t seed, vlenb;

static uint64_t bits(void)
{
    uint64_t z = seed += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

static uint32_t below(uint32_t n)
{
    return (bits() >> 32) * n >> 32;
}

// An integer or a floating-point number of so many bytes, often at an edge of either.
static uint64_t awkward(int size)
{
    int width = 8 * size, fraction = size == 8 ? 52 : size == 4 ? 23 : size == 2 ? 10 : 4;
    uint64_t sign = 1ull << (width - 1), top = (sign - 1) >> fraction, value = bits();
    uint64_t exponents[] = {0, 0, 1, top, top, top - 1, top - 2, top / 2, top / 2 + below(9), top / 2 - below(26),
                            top / 2 + 15, top / 2 + 31, top / 2 + 63, top / 2 - 126 - below(25), top / 2 + 127};
    uint64_t fractions[] = {0, 0, 1, -1, -1ull << below(fraction), 1ull << below(fraction), value, value};
    switch (below(6)) {
    case 0: break;
    case 1: value = (below(4) ? 0 : sign) + below(40) - 4; break;
    default:
        value = (value & sign) | (exponents[below(15)] & top) << fraction | (fractions[below(8)] & ((1ull << fraction) - 1));
    }
    return value & (2 * sign - 1);
}

// Fills memory with values of one size, taken from a pool, as making each anew would be slow.
static void fill(void *to, size_t length, int size)
{
    enum { POOL = 1 << 15 };
    static uint8_t pools[9][POOL], is_made[9];
    for (size_t at = 0; !is_made[size] && at < POOL; at += size) {
        uint64_t value = awkward(size);
        memcpy(pools[size] + at, &value, size);
    }
    is_made[size] = 1;
    memcpy(to, pools[size] + (below(POOL - length) & -8), length);
}

static uint32_t scalar(void)
{
    return 10 + below(8);
}

struct instruction {
    uint32_t bits;
    enum { PLAIN, UNIT, STRIDED, INDEXED, ATOMIC, SCALAR_ACCESS } addressing;
    uint32_t base;
    // It may read one vector register with two widths. That is reserved, and need not trap.
    int shares_sources;
};

static struct instruction vector_instruction(uint32_t lmul)
{
    // Mostly far apart and aligned for any width.
    uint32_t first = below(3), vd = 8 + 8 * first, vs2 = 8 + 8 * ((first + 1) % 3), vs1 = 8 + 8 * ((first + 2) % 3);
    struct instruction it = {.shares_sources = below(4) == 0};
    if (it.shares_sources) {
        uint32_t step = lmul < 4 && below(8) ? 1 << lmul : 1, start = 8 * below(4);
        vd = (start + step * below(4)) % 32, vs2 = (start + step * below(4)) % 32, vs1 = (start + step * below(4)) % 32;
    }
    uint32_t vm = below(3) != 0;
    if (below(6) == 0) {
        uint32_t mop = below(4), stores = below(2), widths[] = {0, 5, 6, 7}, kinds[] = {0, 0, 0, 8, 8, 11, 16, 16};
        it.addressing = mop == 0 ? UNIT : mop == 2 ? STRIDED : INDEXED;
        it.base = 10;
        vs2 = mop == 0 ? kinds[below(8)] : mop == 2 ? 11 : vs2;
        it.bits = (below(2) ? 0 : below(8)) << 29 | mop << 26 | vm << 25 | vs2 << 20 | 10 << 15 | widths[below(4)] << 12 |
                  vd << 7 | stores << 5 | 7;
        return it;
    }
    uint32_t funct3 = below(7), funct6 = below(64), unary[] = {0x10, 0x12, 0x12, 0x12, 0x13, 0x14, 0x17};
    if (below(6) == 0)
        funct3 = below(4) ? 1 + below(2) : below(7), funct6 = unary[below(7)];
    int is_unary = (funct3 == 1 || funct3 == 2) && funct6 >= 0x10 && funct6 <= 0x14;
    if (is_unary)
        vs1 = funct6 == 0x12 ? below(24) : below(2) * 16 + below(funct6 == 0x10 ? 2 : 6);
    else if (funct3 == 3)
        vs1 = below(funct6 == 0x27 ? 8 : 32);
    else if (funct3 > 3)
        vs1 = scalar();
    if (is_unary && funct6 == 0x10)
        vd = scalar();
    if ((funct6 == 0x10 || funct6 == 0x14 || funct6 == 0x17) && below(2))
        vs2 = 0, it.shares_sources |= !vm;
    it.bits = funct6 << 26 | vm << 25 | vs2 << 20 | vs1 << 15 | funct3 << 12 | vd << 7 | 0x57;
    return it;
}

static struct instruction scalar_instruction(void)
{
    uint32_t rd = (below(8) ? scalar() : 0) << 7, rs1 = (below(8) ? scalar() : 0) << 15, rs2 = scalar() << 20;
    uint32_t fd = scalar() << 7, fs1 = scalar() << 15, format = below(2) << 25, rm = below(8) << 12;
    uint32_t a = 2 + below(6), b = 2 + below(6), vtype = below(4) ? below(4) << 6 | below(4) << 3 | below(4) : 4 | below(1024);
    uint32_t csrs[] = {0x008, 0x009, 0x00a, 0x00f, 0xc20, 0xc21, 0xc22};
    uint32_t halves[] = {0x40200053, 0x44000053, 0x42200053, 0x44100053};
    switch (below(17)) {
    case 0: return (struct instruction){.bits = 0xf0100053 | format | below(32) << 15 | fd};
    case 1: return (struct instruction){.bits = 0x28002053 | format | below(2) << 12 | rs2 | fs1 | fd};
    case 2: return (struct instruction){.bits = 0x40400053 | format | below(2) << 20 | rm | fs1 | fd};
    case 3: return (struct instruction){.bits = 0xa0004053 | format | below(2) << 12 | rs2 | fs1 | rd};
    case 4: return (struct instruction){.bits = 0xc2801053 | fs1 | rd};
    case 5: return (struct instruction){.bits = halves[below(4)] | rm | fs1 | fd};
    case 6: return (struct instruction){.bits = below(2) ? 0xe4000053 | fs1 | rd : 0xf4000053 | rs1 | fd};
    case 7: return (struct instruction){below(2) ? 0x00651007 | fd : 0x00051327 | rs2, SCALAR_ACCESS, 10, 0};
    case 8: return (struct instruction){.bits = (below(2) ? 0x81c04073 | below(4) << 20 : 0x82004073 | rs2) | (bits() & 0x4c000000) | rs1 | rd};
    // Compressed forms are followed by a `c.nop`.
    case 9: return (struct instruction){0x18000 | below(4) << 10 | a << 7 | below(4) << 5 | b << 2, SCALAR_ACCESS, 8 + a, 0};
    case 10: return (struct instruction){.bits = below(8) ? 0x19c41 | a << 7 | (below(2) ? b : 8 + below(8)) << 2 : 0x16081 | below(8) << 8};
    case 11: return (struct instruction){0x0045200f, SCALAR_ACCESS, 10, 0};
    case 12: return (struct instruction){.bits = below(2) ? 0x7057 | vtype << 20 | rs1 | rd : 0xc0007057 | vtype << 20 | below(32) << 15 | rd};
    case 13: return (struct instruction){.bits = below(2) ? 0x80007057 | rs1 | rd : 0x73 | csrs[below(7)] << 20 | (5 + below(3)) << 12 | below(2) << 15 | rd};
    default: return (struct instruction){0x2808802f | below(4) << 25 | (below(8) ? rs2 : 0) | below(5) << 12 | rd, ATOMIC, 17, 0};
    }
}

static void make_state(const struct instruction *it, uint64_t vtype, uint64_t vl, uint64_t vstart)
{
    int size = 1 << (vtype >> 3 & 3), width = 1 << (it->bits >> 12 & 3);
    for (int n = 0; n < 8; n++) {
        int float_size = below(4) && (it->bits & 0x7f) == 0x57 ? size : 2 << below(3);
        state.x[n] = below(3) ? awkward(below(2) ? size : 8) : below(vl + 3);
        state.f[n] = awkward(float_size) | (float_size < 8 && below(16) ? -1ull << 8 * float_size : 0);
    }
    for (int group = 0; group < 4; group++) {
        int sizes[] = {size, size, size, size < 8 ? 2 * size : 8, 2};
        fill(state.v + 8 * group * vlenb, 8 * vlenb, sizes[below(5)]);
    }
    state.vtype = vtype, state.vl = vl, state.vstart = vstart;
    state.vcsr = below(8), state.fcsr = (below(2) ? 0 : below(5)) << 5 | (below(2) ? 0 : below(32));
    if (it->addressing == PLAIN)
        return;
    fill(data, DATA_SIZE, 1 << below(4));
    uint8_t *address = data + DATA_SIZE / 2 - 8 * below(12) - (below(4) ? 0 : below(8));
    if (it->addressing == STRIDED) {
        state.x[1] = (int64_t)below(2 * (1024 / (vl + 1)) + 1) - (int64_t)(1024 / (vl + 1));
        state.x[1] -= below(4) ? (int64_t)state.x[1] % width : 0;
    } else if (it->addressing == INDEXED) {
        uint64_t step = below(4) ? size : 1;
        for (uint64_t at = (it->bits >> 20 & 31) * vlenb, n = 0; n < vl && at < 32 * vlenb; n++, at += width) {
            uint64_t index = below(32) * step;
            memcpy(state.v + at, &index, width);
        }
    } else if (it->addressing == ATOMIC) {
        address = (uint8_t *)((uintptr_t)address & -16);
        uint32_t rd = it->bits >> 7 & 31;
        for (uint32_t half = 0; half < 2 && rd + half < 17; half++)
            if (below(4))
                memcpy(address + 8 * half, rd ? &state.x[rd - 10 + half] : &(uint64_t){0}, below(4) ? 8 : width);
    }
    state.x[it->base - 10] = (uintptr_t)address;
}

static uint64_t digest(uint64_t sum, const void *start, size_t length)
{
    for (const uint64_t *word = start; length; word++, length -= 8)
        sum = (sum ^ *word) * 0x9e3779b97f4a7c15, sum ^= sum >> 29;
    return sum;
}

static sigjmp_buf escape;

static void on_illegal(int signal)
{
    siglongjmp(escape, signal);
}

static void try(const struct instruction *it, uint32_t *code, uint64_t vtype, uint64_t vl, uint64_t vstart)
{
    code[0] = it->bits, code[1] = 0x000e8067; // jr t4
    __builtin___clear_cache((char *)code, (char *)(code + 2));
    printf("%08x vtype %02lx vl %lu vstart %lu %s: ", it->bits, vtype, vl, vstart, it->shares_sources ? "shared" : "apart");
    if (sigsetjmp(escape, 0)) {
        puts("illegal");
        return;
    }
    uint64_t sum = 0;
    for (int round = 0; round < ROUNDS; round++) {
        make_state(it, vtype, vl, vstart);
        run(&state, code);
        sum = digest(sum, &state, sizeof state - sizeof state.v + 32 * vlenb);
        if (it->addressing != PLAIN)
            sum = digest(sum, data, DATA_SIZE);
    }
    printf("%016lx\n", sum);
}

static void *keep_reading(void *unused)
{
    for (;; usleep(20))
        for (int at = 0; at < DATA_SIZE; at += 64)
            (void)((volatile uint8_t *)data)[at], (void)*(volatile uint64_t *)&state.vl;
    return unused;
}

int main(int argc, char **argv)
{
    uint64_t first = strtoull(argv[1], 0, 0) << 32, count = strtoull(argv[2], 0, 0);
    uint32_t *code = mmap(0, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    sigaction(SIGILL, &(struct sigaction){.sa_handler = on_illegal, .sa_flags = SA_NODEFER}, 0);
    __asm__("csrr %0,0xc22" : "=r"(vlenb));
    for (int size = 1; size <= 8; size *= 2)
        fill(state.v, 8, size);
    pthread_t reader;
    if (argc > 3)
        pthread_create(&reader, 0, keep_reading, 0);
    for (uint64_t number = first; number < first + count; number++) {
        seed = number, seed = bits();
        uint32_t sew = below(3) ? 1 + below(3) : below(4), lmul = below(8);
        if (lmul >= 4 && lmul < 5 + sew)
            lmul = below(3);
        uint64_t most = (vlenb >> sew << 3) >> (lmul < 4 ? 3 - lmul : 11 - lmul);
        uint64_t vl = below(2) ? most : below(most + 1), vstart = below(12) || !vl ? 0 : below(vl);
        struct instruction it = below(12) ? vector_instruction(lmul) : scalar_instruction();
        // QEMU 10.0 aborts if an access of whole registers starts beyond them.
        if (it.addressing == UNIT && (it.bits >> 20 & 31) == 8)
            vstart %= vlenb / 8;
        try(&it, code, below(4) << 6 | sew << 3 | lmul, vl, vstart);
    }
}
