// What Linux and the manual promise around the newer extensions: probes, faults, signal frames,
// threads and tagged pointers. It prints the length of a vector register.
#include "../linux/check.h"
#include <signal.h>
#include <stdint.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum { PAGE = 4096, HWPROBE = 258, VECTOR_MAGIC = 0x53465457 };

struct saved_vectors {
    uint32_t magic, size;
    uint64_t vstart, vl, vtype, vcsr, vlenb;
    uint8_t *registers;
};

static uint8_t *pages;
static volatile uint64_t vlenb, faults, fault_vstart;
static void *volatile fault_address;

static void probes(void)
{
    uint64_t pairs[][2] = {{4, 0}, {6, 0}};
    uint64_t v = 1 << 2, zvbb = 1 << 17, zfa = 1ull << 32, zacas = 1ull << 34, all = v | zvbb | zfa | zacas;
    CHECK(syscall(HWPROBE, pairs, 2, 0, 0, 0) == 0 && (pairs[0][1] & all) == all && pairs[1][1] == 64);
    CHECK(getauxval(AT_HWCAP) & 1 << ('V' - 'A'));
    CHECK(getauxval(AT_MINSIGSTKSZ) > 1088 + 32 * vlenb);
}

// Opens the page, changes v2 in the frame, and ruins the live registers.
static void on_fault(int signal, siginfo_t *info, void *context)
{
    struct saved_vectors *saved = (void *)((char *)&((ucontext_t *)context)->uc_mcontext.__fpregs + 520);
    CHECK(signal == SIGSEGV && saved->magic == VECTOR_MAGIC && saved->vlenb == vlenb && saved->vl == 4);
    faults++, fault_vstart = saved->vstart, fault_address = info->si_addr;
    saved->registers[2 * vlenb] = 77;
    mprotect(pages + PAGE, PAGE, PROT_READ | PROT_WRITE);
    __asm__ volatile("vsetvli t0,zero,e8,m8,ta,ma; vmv.v.i v0,-1" ::: "t0", "v0", "v1", "v2", "v3", "v4", "v5", "v6", "v7");
}

static void faults_are_precise(void)
{
    uint32_t *edge = (uint32_t *)(pages + PAGE) - 3;
    uint64_t vl, changed;
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO}, 0);
    mprotect(pages + PAGE, PAGE, PROT_NONE);
    __asm__ volatile("vsetivli zero,4,e32,m1,ta,ma; vle32ff.v v1,(%1); csrr %0,vl" : "=r"(vl) : "r"(edge) : "v1", "memory");
    CHECK(vl == 3 && faults == 0);
    __asm__ volatile("vsetivli zero,4,e32,m1,ta,mu; vmv.v.i v0,7; vse32.v v0,(%0),v0.t" ::"r"(edge) : "v0", "memory");
    CHECK(edge[2] == 7 && faults == 0);
    __asm__ volatile("vsetivli zero,4,e32,m1,ta,ma; vid.v v1; vmv.v.i v2,0; vse32.v v1,(%1); vmv.x.s %0,v2"
                     : "=r"(changed) : "r"(edge) : "v1", "v2", "memory");
    CHECK(faults == 1 && fault_vstart == 3 && fault_address == edge + 3 && changed == 77);
    CHECK(edge[0] == 0 && edge[2] == 2 && edge[3] == 3);
}

// A store to a page that is still the parent's stops there, and goes on once it has been copied.
static void stores_resume_after_a_copy(void)
{
    uint32_t *edge = (uint32_t *)(pages + PAGE) - 2;
    int status;
    if (fork() == 0) {
        edge[-1] = 1;
        __asm__ volatile("vsetivli zero,4,e32,m1,ta,ma; vmv.v.i v1,9; vse32.v v1,(%0)" ::"r"(edge) : "v1", "memory");
        _exit(edge[0] + edge[3]);
    }
    CHECK(wait(&status) > 0 && WEXITSTATUS(status) == 18 && edge[2] == 3);
}

static void *keep_registers(void *number)
{
    long sum;
    __asm__ volatile("vsetivli zero,2,e64,m1,ta,ma; vmv.v.x v9,%1; vmv.v.i v8,0; li t0,100000\n"
                     "1: vadd.vv v8,v8,v9; addi t0,t0,-1; bnez t0,1b; vmv.x.s %0,v8"
                     : "=r"(sum) : "r"(number) : "t0", "v8", "v9");
    CHECK(sum == 100000 * (long)number);
    return 0;
}

static void cache_blocks(void)
{
    memset(pages, 1, 256);
    __asm__ volatile("cbo.zero (%0); cbo.clean (%0); cbo.flush (%0); prefetch.r 0(%0); ntl.all" ::"r"(pages + 70) : "memory");
    CHECK(pages[63] == 1 && pages[64] == 0 && pages[127] == 0 && pages[128] == 1);
}

static void tagged_pointers(void)
{
    volatile uint8_t *tagged = (void *)((uintptr_t)pages | 0x5aul << 57);
    CHECK(prctl(PR_SET_TAGGED_ADDR_CTRL, 3 << 24 | PR_TAGGED_ADDR_ENABLE, 0, 0, 0) == 0);
    CHECK(prctl(PR_GET_TAGGED_ADDR_CTRL, 0, 0, 0, 0) == (7 << 24 | PR_TAGGED_ADDR_ENABLE));
    tagged[5] = 42;
    CHECK(*(volatile uint8_t *)(pages + 5) == 42 && getcwd((char *)tagged, PAGE) && tagged[0] == '/');
    CHECK_FAILS(prctl(PR_SET_TAGGED_ADDR_CTRL, 17 << 24, 0, 0, 0), EINVAL);
}

static void ordered_accesses(void)
{
    long value;
    __asm__ volatile("sh.rl %2,(%1); lh.aq %0,(%1)" : "=&r"(value) : "r"(pages), "r"(0x18000) : "memory");
    CHECK(value == -0x8000);
}

int main(void)
{
    __asm__("csrr %0,vlenb" : "=r"(vlenb));
    pages = mmap(0, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    probes();
    faults_are_precise();
    stores_resume_after_a_copy();
    run_threads(keep_registers, 6);
    cache_blocks();
    tagged_pointers();
    ordered_accesses();
    printf("%lu\n", 8 * vlenb);
}
