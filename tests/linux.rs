//! Linux programs: against qemu-riscv64, over many seeds, and where the kernel is our own.

mod common;

use common::{
    EMULATOR, Ran, compile, debian_13, emu, emulator, failing_seeds, finish, make, project, scratch,
};
use std::fs;
use std::process::{Command, Stdio};

const SYSROOT: &str = "/usr/riscv64-linux-gnu";
const GCC: &str = "riscv64-linux-gnu-gcc";

/// An empty directory of the test's own.
fn directory(name: &str) -> String {
    let path = scratch(&format!("linux-{}", name.replace('/', "-")));
    let _ = fs::remove_dir_all(&path);
    fs::create_dir_all(&path).unwrap();
    path
}

fn passes_like_qemu(guest: &str, seeds: &str, checked_seeds: &str) {
    let (program, here) = (make(guest), directory(guest));
    let mut qemu = Command::new("qemu-riscv64");
    qemu.args(["-L", SYSROOT, &program])
        .current_dir(&here)
        .stdin(Stdio::null());
    let expected = finish(&mut qemu).exits(0).stdout;
    let run = |arguments: &[&str]| finish(emulator().current_dir(&here).args(arguments)).exits(0);
    assert_eq!(
        run(&["exec", "--seed", "1", "-L", SYSROOT, &program]).stdout,
        expected
    );
    let output = format!("{here}.expected");
    fs::write(&output, expected).unwrap();
    run(&[
        "stress",
        &program,
        "--runs",
        seeds,
        "--expect-output",
        &output,
    ]);
    run(&["stress", &program, "--runs", checked_seeds, "--check"]);
    if guest.contains("/dynamic/") {
        let options = ["-L", &debian_13(), "--expect-output", &output];
        run(&[&["stress", &program, "--runs", "100"], &options[..]].concat());
    }
}

macro_rules! like_qemu {
    ($folder:literal: $($name:ident)*) => {$(
        #[test]
        fn $name() {
            for link in ["static", "dynamic"] {
                passes_like_qemu(&format!("{}/{link}/{}", $folder, stringify!($name)), "200", "3");
            }
        }
    )*};
}

like_qemu! { "linux": hello start_join mutex condvar barrier rwlock semaphore once tls malloc many_threads }
like_qemu! { "linux": cpp_threads cpp_shared_ptr cpp_iostreams cpp_exceptions }
like_qemu! { "linux": signals signal_threads files pipes polling strict_sem_post strict_mutex_lock }
like_qemu! { "syscalls": memory futexes timers names }

#[test]
fn goroutines() {
    passes_like_qemu("linux/static/goroutines", "20", "2");
}

/// Whether any of 300 seeds fails a check of the guest's own, or an assertion of glibc's.
fn fails(program: &str, options: &[&str]) -> bool {
    let ran = emu(&[&["stress", program, "--json", "--runs", "300"], options].concat());
    let failure = ran.json()["failures"][0].clone();
    assert!(
        failure.is_null() || [1, 134].map(Into::into).contains(&failure["exit_code"]),
        "{failure}"
    );
    !failure.is_null()
}

#[test]
fn strict_shows_the_faults_of_glibc() {
    for name in ["strict_sem_post", "strict_mutex_lock"] {
        for link in ["static", "dynamic"] {
            let program = make(&format!("linux/{link}/{name}"));
            assert!(fails(&program, &["--strict"]), "{program}");
            assert!(
                !fails(&program, &["--strict", "--model", "sc"]),
                "{program}"
            );
        }
    }
}

#[test]
fn glibc_is_trusted_and_user_code_is_not_however_they_are_linked() {
    let links = [
        "-pie",
        "-static",
        "-static -s",
        "-static -lc",
        "-static -flto",
        "-static -ffunction-sections -Wl,--gc-sections",
    ];
    for (index, link) in links.into_iter().enumerate() {
        for (source, buggy) in [("syscalls/relaxed", true), ("linux/strict_sem_post", false)] {
            let source = project(&format!("tests/guests/{source}.c"));
            let arguments: Vec<&str> = link
                .split(' ')
                .chain(["-O2", "-pthread", &source])
                .collect();
            let program = compile(GCC, &format!("trust-{index}-{buggy}"), &arguments);
            assert_eq!(fails(&program, &[]), buggy, "{arguments:?}");
        }
    }
}

#[test]
fn trust_names_functions_and_libraries() {
    let program = make("syscalls/static/relaxed");
    assert!(!fails(&program, &["--trust", "__queue_*"]));
    assert!(fails(&program, &["--trust", "__queue"]));
    assert!(fails(&program, &["--trust", "__queue_*", "--strict"]));

    let source = project("tests/guests/syscalls/relaxed.c");
    let library = compile(GCC, "libqueue.so.1", &["-O2", "-shared", "-fPIC", &source]);
    let program = compile(GCC, "trust-library", &[library]);
    assert!(fails(&program, &[]));
    assert!(!fails(&program, &["--trust", "libqueue"]));
}

#[test]
fn calls_order_memory_where_linux_does() {
    let program = make("syscalls/static/ordering");
    let passes = |scene: &[&str]| {
        let failing = failing_seeds(&program, 200, &[&["--"], scene].concat());
        assert_eq!(failing, [0; 0], "{scene:?}");
    };
    let calls = "pipe unix tcp udp eventfd epoll file signal semop msgsnd mkdir close flock \
        sched_yield futex_wake global_membarrier kernel_store";
    for call in calls.split(' ') {
        passes(&[call]);
        passes(&[call, "process"]);
    }
    passes(&["membarrier"]);
    passes(&["mprotect"]);
}

#[test]
fn other_calls_order_nothing() {
    let program = make("syscalls/static/ordering");
    let scenes = "getpid,clock_gettime,sigprocmask,stdout,idle_mprotect,\
        getpid process,membarrier process,mprotect process";
    for scene in scenes.split(',') {
        let arguments: Vec<&str> = ["--"].into_iter().chain(scene.split(' ')).collect();
        assert!(fails(&program, &arguments), "{scene}");
        let in_order = [&["--model", "sc"], &arguments[..]].concat();
        assert!(!fails(&program, &in_order), "{scene}");
    }
}

/// glibc 2.36 has atomics around these calls, which would hide a lack of order in the kernel.
#[test]
fn a_call_that_takes_a_lock_orders_both_ways_whatever_it_returns() {
    let (source, root) = (project("tests/guests/syscalls/locked_calls.c"), debian_13());
    let program = compile(GCC, "locked-calls", &["-O2", "-g", "-Wl,-z,now", &source]);
    for scene in ["full_pipe", "room", "timer"] {
        let failing = failing_seeds(&program, 500, &["-L", &root, "--", scene]);
        assert_eq!(failing, [0; 0], "{scene}");
        let ran = emu(&[
            "exec", "--races", "--seed", "1", "-L", &root, &program, scene,
        ]);
        // `full_pipe` reads a relaxed atomic, which is a plain load in machine code.
        assert!(
            !ran.stderr.contains("locked_calls.c") || scene == "full_pipe",
            "{scene}: {ran:?}"
        );
    }
}

#[test]
fn a_lone_thread_is_not_tracked_until_it_has_company_again() {
    let program = make("syscalls/static/phases");
    let tracked = |seed: u64| {
        let ran = emu(&["exec", "--json", "--seed", &seed.to_string(), &program]);
        ran.exits(0).json()["stats"]["tracked_instructions"]
            .as_u64()
            .unwrap()
    };
    // Starting and joining a thread takes fewer instructions than this.
    assert!((0..40).all(|seed| tracked(seed) < 1500));
    assert!(failing_seeds(&program, 40, &["--", "race"]).len() >= 10);
    assert!(!fails(&program, &["--model", "sc", "--", "race"]));
}

fn scene(name: &str, options: &[&str]) -> Ran {
    let program = make("syscalls/static/scenes");
    emu(&[
        &["exec", "--max-steps", "1000000000"],
        options,
        &[&program, name],
    ]
    .concat())
}

#[track_caller]
fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn a_deadlock_shows_each_thread_and_what_it_waits_on() {
    let report = scene("deadlock", &[]).exits(124).stderr;
    assert_mentions(
        &report,
        &[
            "waits for thread 1001 to end",
            "(left",
            "(right",
            "take_both",
            "scenes.c:",
        ],
    );
}

#[test]
fn a_fatal_signal_shows_its_cause() {
    assert_mentions(
        &scene("segfault", &[]).exits(139).stderr,
        &["a store to 0x10", "store_to (scenes.c:"],
    );
    assert_mentions(
        &scene("vector", &["--isa", "rv64gc"]).exits(132).stderr,
        &["SIGILL", "V extension"],
    );
    assert_mentions(
        &scene("misaligned", &[]).exits(135).stderr,
        &["SIGBUS", "misaligned"],
    );
    assert_mentions(
        &scene("abort", &[]).exits(134).stderr,
        &["raised SIGABRT", "main+"],
    );
}

#[test]
fn refusals_are_named_once_in_a_campaign() {
    let messages = scene("refused", &["--runs", "20"]).exits(0).stderr;
    for part in ["io_uring_setup", "9999"] {
        assert_eq!(messages.matches(part).count(), 1, "{messages}");
    }
}

#[test]
fn strace_shows_calls_and_results() {
    let trace = scene("segfault", &["--strace"]).stderr;
    assert_mentions(
        &trace,
        &[
            "[1000] clone(",
            ") = 1001",
            "\"/proc/self/exe\"",
            "[1001] set_robust_list(",
        ],
    );
}

#[test]
fn a_terabyte_mapping_fits_in_little_memory() {
    scene("terabyte", &["--memory", "16M"]).exits(0);
}

#[test]
fn going_beyond_the_memory_limit_gives_enomem_or_a_clear_end() {
    for name in ["exhaust", "exhaust_in_thread"] {
        let output = scene(name, &["--memory", "64M"]).exits(0).stdout;
        let obtained: u32 = output.trim_end_matches(" MiB\n").parse().unwrap();
        assert!((60..=64).contains(&obtained), "{name}: {output}");
    }
    assert_mentions(
        &scene("overcommit", &["--memory", "16M"]).exits(137).stderr,
        &["out of memory", "--memory"],
    );
}

#[test]
fn long_waits_take_few_steps() {
    assert_eq!(scene("long_waits", &[]).exits(0).stdout, "90000 s\n");
}

#[test]
fn a_robust_mutex_outlives_its_owner() {
    scene("robust", &["--runs", "50"]).exits(0);
}

#[test]
fn the_guest_sees_the_harts_and_extensions_it_has() {
    let narrow = scene("machine", &["--harts", "3", "--isa", "rv64gc_zbb"]).exits(0);
    // Beside FD, C and Zbb: Zca, Zcd, Zicntr, Zihpm, Zaamo and Zalrsc, which RV64GC implies.
    assert_eq!(
        narrow.stdout,
        "3 cpus, hwcap 0x112d, extensions 0x30c280000000013\n"
    );
}

#[test]
fn time_randomness_and_addresses_follow_from_the_seed() {
    let output = |seed| scene("chance", &["--seed", seed]).exits(0).stdout;
    assert_eq!(output("5"), output("5"));
    assert_ne!(output("5")[..8], output("6")[..8]);
}

#[test]
fn many_runs_share_their_input_and_leave_the_files_alone() {
    let (program, here) = (make("syscalls/static/scenes"), directory("overlay"));
    for name in ["kept", "doomed"] {
        fs::write(format!("{here}/{name}"), name).unwrap();
    }
    let run = |options: &str| {
        let script = format!(
            "cd '{here}' && printf input | rvwmo-emu exec {options} '{program}' change_files"
        );
        common::shell(&script).exits(0).stdout
    };
    run("--runs 50 --overlay");
    assert_eq!(run("--overlay"), ". .. link made ");
    assert_eq!(fs::read_to_string(format!("{here}/kept")).unwrap(), "kept");
    assert_eq!(fs::read_dir(&here).unwrap().count(), 2);
    assert_eq!(run(""), ". .. link made ");
    assert_eq!(
        fs::read_to_string(format!("{here}/made/moved")).unwrap(),
        "ke"
    );
}

#[test]
fn junk_arguments_never_break_the_emulator() {
    let (program, here) = (make("syscalls/static/junk"), directory("junk"));
    let arguments = [
        "stress",
        &program,
        "--json",
        "--keep-going",
        "--runs",
        "100",
        "--memory",
        "64M",
        "--max-steps",
        "800000",
    ];
    let report = finish(emulator().current_dir(&here).args(arguments)).json();
    let failures = report["failures"].as_array().unwrap();
    assert!(report["runs"] == 100 && failures.len() < 90, "{report}");
    assert!(
        failures.iter().all(|failure| failure["exit_code"] != 125),
        "{report}"
    );
}

#[test]
fn a_missing_loader_is_named() {
    let source = project("tests/guests/linux/hello.c");
    let program = compile(
        GCC,
        "no-loader",
        &["-Wl,--dynamic-linker=/lib/absent.so", &source],
    );
    assert_mentions(
        &emu(&["exec", &program]).exits(125).stderr,
        &["/lib/absent.so", "-L"],
    );
}

#[test]
fn ctest_runs_tests_through_us() {
    let build = directory("cmake");
    let mut configure = Command::new("cmake");
    configure.args([
        "-S",
        &project("tests/guests/runners"),
        "-B",
        &build,
        "-DCMAKE_SYSTEM_NAME=Linux",
    ]);
    configure.arg(format!("-DCMAKE_C_COMPILER={GCC}"));
    finish(configure.arg(format!(
        "-DCMAKE_CROSSCOMPILING_EMULATOR={EMULATOR};exec;--runs;200"
    )))
    .exits(0);
    finish(Command::new("cmake").args(["--build", &build])).exits(0);
    let ran = common::shell(&format!("ctest --test-dir '{build}' --output-on-failure"));
    assert_mentions(
        &ran.stdout,
        &["50% tests passed", "relaxed (Failed)", "--seed"],
    );
}

#[test]
fn go_test_runs_tests_through_us() {
    let (module, go) = (project("tests/guests/runners"), project("build/go/bin"));
    let script = format!(
        "cd '{module}' && PATH=\"$PATH:{go}\" GOOS=linux GOARCH=riscv64 go test -count=1 -v -exec 'rvwmo-emu exec --runs 5'"
    );
    assert_mentions(
        &common::shell(&script).exits(0).stdout,
        &["--- PASS: TestWorkersShareAMap", "ok"],
    );
}
