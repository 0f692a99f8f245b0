//! `--races` and `--trace` on real programs.

mod common;

use common::{Ran, bare_program, compile, emu, linux_program, make, project, scratch};
use serde_json::Value;

const SYSROOT: &str = "/usr/riscv64-linux-gnu";

/// Two threads run `body(0)` and `body(1)`.
const TWO_THREADS: &str = "
#include <pthread.h>
static void *second(void *arg) { body(1); return arg; }
int main(void) {
    pthread_t thread;
    pthread_create(&thread, 0, second, 0);
    body(0);
    return pthread_join(thread, 0);
}";

const COUNTER: &str = "long hits;
static void body(int me) {
    hits += me + 1;
}";

fn two_threads(name: &str, body: &str) -> String {
    linux_program(name, &format!("{body}{TWO_THREADS}"))
}

fn run(program: &str, seed: u64, options: &[&str]) -> Ran {
    let seed = seed.to_string();
    emu(&[
        &[
            program,
            "--races",
            "--seed",
            &seed,
            "-L",
            SYSROOT,
            "--env-file",
            "/dev/null",
        ],
        options,
    ]
    .concat())
}

/// The report of the first seed that passes.
fn passing_report(program: &str, options: &[&str]) -> Value {
    let mut runs = (0..200).map(|seed| run(program, seed, &[&["--json"], options].concat()));
    runs.find(|ran| ran.code == 0)
        .expect("no seed passes")
        .json()
}

fn lines(race: &Value) -> [u64; 2] {
    let mut lines = ["first", "second"].map(|side| race[side]["line"].as_u64().unwrap());
    lines.sort_unstable();
    lines
}

#[track_caller]
fn assert_quiet(program: &str, seeds: u64) {
    for seed in 0..seeds {
        let ran = run(program, seed, &["--check"]).exits(0);
        assert_eq!(ran.stderr, "", "{program} with seed {seed}");
    }
}

#[test]
fn publication_bugs_show_in_a_passing_run() {
    let cases = [
        ("spsc_ring_noop_barriers", "ring[", "nothing acquires"),
        (
            "spsc_relaxed_slot_free",
            "slot[",
            "heads no release sequence",
        ),
        (
            "mpmc_queue_relaxed_sequence",
            "",
            "reads from a release, but nothing acquires",
        ),
    ];
    for compiler in ["gcc", "clang"] {
        for (name, variable, cause) in cases {
            let report = passing_report(&make(&format!("gallery/{compiler}/{name}")), &[]);
            let race = &report["races"][0];
            assert!(
                race["variable"].as_str().unwrap().starts_with(variable),
                "{race}"
            );
            assert!(race["cause"].as_str().unwrap().contains(cause), "{race}");
            for side in ["first", "second"] {
                assert!(
                    race[side]["file"].as_str().unwrap().starts_with(name),
                    "{race}"
                );
            }
        }
    }
}

#[test]
fn mended_lock_free_programs_are_quiet() {
    let names = "spsc_ring_noop_barriers spsc_relaxed_slot_free chase_lev_take_no_fence \
        lifo_pop_write_barrier seqlock_reader_no_rmb peterson_no_store_load mpmc_queue_relaxed_sequence";
    for compiler in ["gcc", "clang"] {
        for name in names.split(' ') {
            assert_quiet(&make(&format!("gallery/{compiler}/{name}-fixed")), 3);
        }
    }
}

#[test]
fn correct_pthread_programs_are_quiet() {
    let names = "mutex condvar start_join barrier rwlock semaphore once malloc pipes";
    for linking in ["static", "dynamic"] {
        for name in names.split(' ') {
            assert_quiet(&make(&format!("linux/{linking}/{name}")), 2);
        }
    }
    assert_quiet(&make("linux/static/cpp_shared_ptr"), 2);
}

#[test]
fn a_race_names_both_lines_and_keeps_the_exit_code() {
    let program = two_threads("races-counter", COUNTER);
    let ran = run(&program, 1, &[]).exits(0);
    assert!(
        ran.stderr.starts_with("data race on hits (0x"),
        "{}",
        ran.stderr
    );
    assert_eq!(
        ran.stderr
            .matches("(races-counter.c:3)\n      hits += me + 1;")
            .count(),
        2
    );
    assert!(
        ran.stderr.ends_with("seed 1: 1 data race\n"),
        "{}",
        ran.stderr
    );
    run(&program, 1, &["--race-exit-code", "66"]).exits(66);
}

#[test]
fn a_suppression_names_a_variable_a_function_or_a_line() {
    let (program, file) = (two_threads("races-hidden", COUNTER), scratch("races.supp"));
    let with = |text: &str| {
        std::fs::write(&file, text).unwrap();
        run(
            &program,
            1,
            &["--suppressions", &file, "--race-exit-code", "66"],
        )
    };
    for text in [
        "race:hits",
        "\u{feff}# why\r\nRace: body\r\n",
        "race:races-hidden.c:3",
    ] {
        assert!(
            with(text).exits(0).stderr.contains("(1 suppressed)"),
            "{text}"
        );
    }
    with("race:races-hidden.c:30\nrace:^hit$").exits(66);
    assert!(
        with("\nhits")
            .exits(125)
            .stderr
            .contains("races.supp:2: expected `race:PATTERN`")
    );
}

#[test]
fn a_copy_by_the_c_library_is_charged_to_its_caller() {
    let body = "#include <string.h>
char shared[200], own[2][200]; volatile unsigned long size = sizeof shared;
static void body(int me) {
    memset(own[me], me, size); memcpy(own[me], own[me] + 100, size / 2);
    if (me) memcpy(shared, own[me], size);
    else memset(shared, 1, size);
}";
    let linked_statically = two_threads("races-copy", body);
    let flags = ["-O2", "-g", "-pthread", &scratch("races-copy.c")];
    for program in [
        linked_statically,
        compile("riscv64-linux-gnu-gcc", "races-copy-dynamic", &flags),
    ] {
        let report = passing_report(&program, &[]);
        let races: Vec<_> = report["races"]
            .as_array()
            .unwrap()
            .iter()
            .map(lines)
            .collect();
        assert_eq!(races, [[5, 6]], "{program}");
    }
}

/// Clang's relaxed atomics are ordinary loads and stores, and heap data has no static type.
#[test]
fn relaxed_atomics_on_the_heap_are_told_from_ordinary_data() {
    let source = scratch("races-heap.c");
    let body = "#include <stdatomic.h>
#include <stdlib.h>
#define PUT(x) atomic_store_explicit(&(x), 1, memory_order_relaxed)
struct box { _Atomic long typed; long builtin, plain; } *shared;
__attribute__((constructor)) static void make(void) { shared = calloc(1, sizeof *shared); }
__attribute__((noinline)) void touch(struct box *box) {
    PUT(box->typed);
    __atomic_store_n(&box->builtin, 1, __ATOMIC_RELAXED);
    box->plain = 1;
}
static void body(int me) { touch(shared); }";
    std::fs::write(&source, format!("{body}{TWO_THREADS}")).unwrap();
    let flags = ["-O2", "-g", "-static", "-pthread", &source];
    let report = passing_report(
        &compile(&project("programs/cross-clang"), "races-heap", &flags),
        &[],
    );
    let races = report["races"].as_array().unwrap();
    assert_eq!(races.iter().map(lines).collect::<Vec<_>>(), [[9, 9]]);
    assert_eq!(races[0]["variable"], "box->plain");
}

#[test]
fn volatile_alone_does_not_excuse_a_race() {
    let program = two_threads("races-volatile", &format!("volatile {COUNTER}"));
    assert_eq!(
        passing_report(&program, &[])["races"][0]["variable"],
        "hits"
    );
}

#[test]
fn an_edge_that_cxx20_dropped_is_a_note() {
    let body = r#"long data, seen; _Atomic int flag;
static void body(int me) {
    if (me) {
        while (__atomic_load_n(&flag, __ATOMIC_RELAXED) != 2) {}
        if (__atomic_load_n(&flag, __ATOMIC_ACQUIRE)) seen = data;
        return;
    }
    data = 1;
    __asm__ volatile("amoswap.w.rl x0,%1,(%0); sw %2,0(%0)" : : "r"(&flag), "r"(1), "r"(2) : "memory");
}"#;
    let program = two_threads("races-cxx20", body);
    let mut reports = (0..20).map(|seed| {
        run(&program, seed, &["--json", "--race-exit-code", "66"])
            .exits(0)
            .json()
    });
    let noted = reports.find(|report| report["races_since_cxx20"][0].is_object());
    assert_eq!(lines(&noted.unwrap()["races_since_cxx20"][0]), [5, 8]);
}

#[test]
fn bare_metal_harts_are_threads() {
    let source = |order| {
        format!(
            "int data; _Atomic int flag;
int hart_main(int hart) {{
    if (hart) {{ data = 1; __atomic_store_n(&flag, 1, {order}); for (;;) {{}} }}
    while (!__atomic_load_n(&flag, __ATOMIC_ACQUIRE)) {{}}
    return !data;
}}"
        )
    };
    let races = |order| {
        let program = bare_program("races-bare.c", &source(order));
        let report = passing_report(&program, &["--harts", "2"]);
        report["races"]
            .as_array()
            .unwrap()
            .iter()
            .map(lines)
            .collect::<Vec<_>>()
    };
    assert_eq!(races("__ATOMIC_RELAXED"), [[3, 5]]);
    assert!(races("__ATOMIC_RELEASE").is_empty());
}

#[test]
fn watching_does_not_change_the_run() {
    let (program, trace) = (
        make("gallery/gcc/spsc_relaxed_slot_free"),
        scratch("races-same.trace"),
    );
    for seed in 0..4 {
        let watched = run(&program, seed, &["--json", "--check", "--trace", &trace]).json();
        let plain = emu(&[
            &program,
            "--seed",
            &seed.to_string(),
            "--env-file",
            "/dev/null",
            "--json",
        ])
        .json();
        for field in ["exit_code", "stderr", "stats"] {
            assert_eq!(watched[field], plain[field], "seed {seed}");
        }
    }
}

#[test]
fn the_trace_says_which_store_a_load_read() {
    let program = bare_program(
        "races-trace.c",
        "volatile int x; int hart_main(void) { x = 0x5eed; return x != 0x5eed; }",
    );
    let file = scratch("races.trace");
    emu(&[&program, "--trace", &file]).exits(0);
    let trace = std::fs::read_to_string(&file).unwrap();
    let access = |ending: &str| {
        let line = trace.lines().find(|line| line.ends_with(ending)).unwrap();
        line.split_whitespace().nth(2).unwrap()
    };
    let (store, load) = (access("wrote 0x5eed"), access("read 0x5eed"));
    assert!(
        trace.contains(&format!("{load} reads hart 0 {store} ")),
        "{trace}"
    );
    let refused = emu(&[&program, "--trace", &scratch("absent/trace")]).exits(125);
    assert!(
        refused.stderr.contains("absent/trace"),
        "{}",
        refused.stderr
    );
}

#[test]
fn a_copy_is_charged_to_its_caller_through_ifuncs_lazy_binding_and_checks() {
    let body = "#include <string.h>
char from[256], to[256]; volatile unsigned long size = 256; volatile char seen;
static void body(int me) {
    if (me) memcpy(to, from, size);
    else seen = ((volatile char *)to)[100];
}";
    let source = scratch("copy-through-ifunc.c");
    std::fs::write(&source, format!("{body}{TWO_THREADS}")).unwrap();
    for flag in ["-Wl,-z,now", "-Wl,-z,lazy", "-D_FORTIFY_SOURCE=2"] {
        let flags = ["-O2", "-g", "-pthread", flag, &source];
        let program = compile("riscv64-linux-gnu-gcc", "copy-through-ifunc", &flags);
        for root in [SYSROOT, &common::debian_13()] {
            for seed in ["1", "2", "3", "4"] {
                let ran = emu(&[&program, "--races", "--seed", seed, "--json", "-L", root]);
                assert_eq!(
                    lines(&ran.json()["races"][0]),
                    [4, 5],
                    "{flag} {root} {seed}"
                );
            }
        }
    }
}

#[test]
fn an_acquire_inside_glibc_is_no_release() {
    let body = "#include <semaphore.h>
#include <unistd.h>
volatile long hits; sem_t tokens;
__attribute__((constructor)) static void fill(void) { sem_init(&tokens, 0, 2); }
static void body(int me) {
    if (me) hits = 1, sem_wait(&tokens);
    else usleep(100000), sem_wait(&tokens), hits = 2;
}";
    let report = passing_report(&two_threads("two-waits", body), &[]);
    assert_eq!(lines(&report["races"][0]), [6, 7]);
}

#[test]
fn data_that_glibc_hands_over_is_no_race() {
    let source = project("tests/guests/allowances/handovers.c");
    for link in ["-static", "-pie"] {
        let flags = ["-O2", "-g", "-pthread", link, &source];
        let program = compile("riscv64-linux-gnu-gcc", "handovers-races", &flags);
        for root in [SYSROOT, &common::debian_13()] {
            for seed in ["1", "2", "3", "4"] {
                let ran = emu(&[&program, "--races", "--seed", seed, "-L", root]).exits(0);
                assert_eq!(ran.stderr, "", "{link} {root} {seed}");
            }
        }
    }
}

#[test]
fn a_thousand_threads_fit_in_little_memory() {
    let source = "#include <pthread.h>
pthread_mutex_t lock; pthread_barrier_t barrier; long count; pthread_t threads[1000];
void *work(void *unused) {
    pthread_barrier_wait(&barrier);
    for (int i = 0; i < 10; i++) pthread_mutex_lock(&lock), count++, pthread_mutex_unlock(&lock);
    return 0;
}
int main(void) {
    pthread_attr_t small;
    pthread_attr_init(&small), pthread_attr_setstacksize(&small, 1 << 17);
    pthread_barrier_init(&barrier, 0, 1000);
    for (int i = 0; i < 1000; i++) pthread_create(&threads[i], &small, work, 0);
    for (int i = 0; i < 1000; i++) pthread_join(threads[i], 0);
    return count != 10000;
}";
    let program = linux_program("thousand-threads", source);
    let limited = format!("ulimit -v 700000; rvwmo-emu {program} --races --seed 1 --memory 256M");
    assert_eq!(common::shell(&limited).exits(0).stderr, "");
}
