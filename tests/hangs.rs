//! Correct programs that look like a hang or a deadlock, and those that are one.

mod common;

use common::{compile, emu, linux_program, scratch};

/// A worker computes until the main thread has done `wait`.
fn beside_a_busy_worker(name: &str, wait: &str) -> String {
    let source = format!(
        "#include <pthread.h>
        #include <stdatomic.h>
        #include <unistd.h>
        atomic_int stop;
        unsigned long sink;
        static void *work(void *argument) {{
            for (unsigned long x = 1; !stop; sink = x)
                for (int i = 0; i < 4096; i++) x = x * 3 + i;
            return argument;
        }}
        int main(void) {{
            pthread_t worker;
            pthread_create(&worker, 0, work, 0);
            {wait};
            stop = 1;
            return pthread_join(worker, 0);
        }}"
    );
    linux_program(name, &source)
}

#[test]
fn a_run_that_waits_for_a_timer_is_no_hang_however_long() {
    let program = beside_a_busy_worker("sleep_beside_busy_worker", "sleep(11)");
    let options = ["--runs", "1", "--clock-rate", "1", "--json"];
    let report = emu(&[&["stress", &program], &options[..]].concat())
        .exits(0)
        .json();
    assert!(report["coverage"]["instructions"].as_u64().unwrap() > 10_000_000_000);
}

#[test]
fn a_loop_whose_only_state_is_in_a_csr_or_a_float_is_no_deadlock() {
    let counters = [
        ("fcsr", "csrr t0, fcsr; addi t0, t0, 1; csrw fcsr, t0"),
        ("float", "fmv.x.d t0, f31; addi t0, t0, 1; fmv.d.x f31, t0"),
        ("still", "li t0, 1"),
    ];
    for (name, count) in counters {
        let source = scratch(&format!("loop_counts_in_{name}.S"));
        let text = format!(
            ".globl _start
            _start: {count}; addi t0, t0, -255; beqz t0, 1f; li t0, 0; j _start
            1: li a0, 0; li a7, 93; ecall\n"
        );
        std::fs::write(&source, text).unwrap();
        let flags = ["-static", "-nostdlib", &source];
        let program = compile("riscv64-linux-gnu-gcc", &format!("loop_{name}"), &flags);
        emu(&[&program, "--seed", "0"]).exits(if name == "still" { 124 } else { 0 });
    }
}
