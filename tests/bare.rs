//! The privileged architecture and the board, driven by the guests in tests/guests/bare.

mod common;

use common::{Ran, bare_program, compile, emu, failing_seeds, finish, make, project, scratch};
use std::fs;
use std::process::Command;

const OPENSBI: &str = "/usr/lib/riscv64-linux-gnu/opensbi/generic";
const UNHANDLED_TRAP: i32 = 132;
const LIMIT: i32 = 124;
const BAD_INPUT: i32 = 125;

fn guest(name: &str) -> String {
    make(&format!("board/{name}.elf"))
}

/// Builds one of the guests with these macros defined.
fn variant(name: &str, defines: &[(&str, &str)]) -> String {
    let values: Vec<_> = defines
        .iter()
        .flat_map(|&(key, value)| [key, value])
        .collect();
    let file = format!("{name}-{}.c", values.join("-").replace(['"', ','], "_"));
    let defines = defines
        .iter()
        .map(|(key, value)| format!("#define {key} {value}\n"));
    let source = project(&format!("tests/guests/bare/{name}.c"));
    bare_program(
        &file,
        &(defines.collect::<String>() + &format!("#include \"{source}\"\n")),
    )
}

fn file(name: &str, contents: &[u8]) -> String {
    let path = scratch(name);
    fs::write(&path, contents).unwrap();
    path
}

#[track_caller]
fn mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

/// A guest's exit code is the line of its failed check.
#[track_caller]
fn holds(program: &str, options: &[&str]) {
    for model in ["sc", "rvwmo"] {
        let stress = [
            "stress", program, "--runs", "40", "--check", "--model", model,
        ];
        emu(&[&stress, options].concat()).exits(0);
    }
}

#[test]
fn traps_reach_the_right_mode() {
    holds(&guest("traps"), &["--harts", "2"]);
}

#[test]
fn paging_translates_protects_and_keeps_aliases_coherent() {
    holds(&guest("paging"), &["--harts", "2"]);
}

#[test]
fn pmp_guards_parts_of_a_page() {
    holds(&guest("pmp"), &["--harts", "2"]);
}

#[test]
fn sleeping_harts_skip_to_their_timers() {
    holds(
        &guest("timer"),
        &["--harts", "3", "--max-steps", "10000000"],
    );
}

#[test]
fn the_uart_interrupts_through_the_plic() {
    let input = file("uart-input", b"fence w,o\n");
    let (program, options) = (guest("uart"), ["--harts", "3", "--stdin", &input]);
    holds(&program, &options);
    let ran = emu(&[&[&*program, "--seed", "1"], &options[..]].concat()).exits(0);
    assert_eq!(ran.stdout, "> FENCE W,O\n");
}

#[test]
fn htif_serves_the_console_and_system_calls() {
    let (program, input) = (guest("htif"), file("htif-input", b"hello\n"));
    for seed in 0..20 {
        let seed = seed.to_string();
        let ran = emu(&[
            &program, "--harts", "2", "--check", "--seed", &seed, "--stdin", &input,
        ])
        .exits(42);
        assert_eq!(ran.stdout, "console\nello\n");
        assert!(ran.stderr.starts_with("to stderr\n"), "{ran:?}");
    }
}

#[test]
fn the_signature_is_written_as_spike_writes_it() {
    let (program, path) = (guest("signature"), scratch("signature.txt"));
    emu(&[&program, "--signature", &path]).exits(0);
    let expected = "01020303010203020102030101020300\n00000000000000000000000001020304\n";
    assert_eq!(fs::read_to_string(&path).unwrap(), expected);
    emu(&[
        &program,
        "--signature",
        &path,
        "--signature-granularity",
        "4",
    ])
    .exits(0);
    let expected = "01020300\n01020301\n01020302\n01020303\n01020304\n";
    assert_eq!(fs::read_to_string(&path).unwrap(), expected);
    refused(&[&guest("traps"), "--signature", &path], "begin_signature");
}

#[test]
fn dtc_reads_the_device_tree_without_complaint() {
    let options = ["--harts", "2", "--memory", "64M", "--isa", "rv64gc"];
    let blob = common::emulator()
        .arg(guest("signature"))
        .args(options)
        .output();
    let blob = file("board.dtb", &blob.unwrap().stdout);
    let ran = finish(Command::new("dtc").args(["-I", "dtb", "-O", "dts", &blob])).exits(0);
    assert_eq!(ran.stderr, "");
    mentions(
        &ran.stdout,
        &[
            "cpu@1 {",
            "<0x00 0x80000000 0x00 0x4000000>",
            "\"rv64imafdc_zicsr_zifencei\"",
            "serial@10000000",
        ],
    );
    assert!(!ran.stdout.contains("cpu@2"));
}

/// Passes a message between two harts; the seeds among `0..runs` in which it arrived late.
fn late_messages(places: &[&str], send: &str, receive: &str, runs: u64) -> usize {
    let (send, receive) = (format!("\"{send}\""), format!("\"{receive}\""));
    let mut defines = vec![("SEND", &*send), ("RECEIVE", &*receive)];
    defines.extend(places.iter().map(|&place| (place, "1")));
    let (program, runs) = (variant("fence_bits", &defines), runs.to_string());
    let options = [
        "--harts",
        "2",
        "--check",
        "--keep-going",
        "--json",
        "--runs",
        &runs,
    ];
    let report = emu(&[&["stress", &*program], &options[..]].concat()).json();
    let failures = report["failures"].as_array().unwrap();
    assert!(failures.iter().all(|f| f["exit_code"] == 1), "{report}");
    failures.len()
}

#[test]
fn each_fence_bit_dropped_alone_lets_a_reordering_through() {
    const ALL: &str = "iorw,iorw";
    let cases: [(&[&str], &str, &str); 8] = [
        (&[], "ior,iorw", ALL),
        (&[], "iorw,ior", ALL),
        (&[], ALL, "iow,iorw"),
        (&[], ALL, "iorw,iow"),
        (&["DEVICE_DATA"], "irw,iorw", ALL),
        (&["DEVICE_FLAG"], "iorw,irw", ALL),
        (&["DEVICE_FLAG"], ALL, "orw,iorw"),
        (&["DEVICE_DATA"], ALL, "iorw,orw"),
    ];
    let counts = cases.map(|(places, send, receive)| late_messages(places, send, receive, 100));
    assert!(!counts.contains(&0), "{counts:?} for {cases:?}");
}

#[test]
fn the_right_fence_bits_alone_are_enough() {
    let cases: [(&[&str], &str, &str); 5] = [
        (&[], "w,w", "r,r"),
        (&["DEVICE_DATA"], "o,w", "r,i"),
        (&["DEVICE_FLAG"], "w,o", "i,r"),
        (&["INTERRUPT_FLAG"], "w,o", "i,r"),
        (&["DEVICE_DATA", "DEVICE_FLAG"], "o,o", "i,i"),
    ];
    for (places, send, receive) in cases {
        assert_eq!(late_messages(places, send, receive, 200), 0, "{places:?}");
    }
}

#[test]
fn a_doorbell_needs_the_io_bits_whether_polled_or_interrupting() {
    for bell in ["DEVICE_FLAG", "INTERRUPT_FLAG"] {
        for (send, receive) in [("w,w", "i,r"), ("w,o", "r,r")] {
            let late = late_messages(&[bell], send, receive, 100);
            assert!(
                late >= 10,
                "{bell}, {send} and {receive}: {late} of 100 seeds"
            );
        }
    }
}

#[test]
fn the_doorbell_example_fails_only_without_its_fence() {
    let harts = ["--harts", "2"];
    assert!(failing_seeds(&make("bare/doorbell.elf"), 100, &harts).len() >= 10);
    assert_eq!(
        failing_seeds(&make("bare/doorbell-fixed.elf"), 2000, &harts),
        [0; 0]
    );
}

#[track_caller]
fn boots(firmware: &str, options: &[&str]) {
    let firmware = format!("{OPENSBI}/{firmware}.elf");
    let ran = emu(&[
        &[&*firmware, "--harts", "4", "--max-steps", "1000000000"],
        options,
    ]
    .concat());
    let stdout = ran.exits(0).stdout.replace('\r', "");
    mentions(
        &stdout,
        &[
            "OpenSBI",
            "all harts started\nthe token came round\nshutting down\n",
        ],
    );
}

#[test]
fn opensbi_starts_a_kernel_on_four_harts() {
    let kernel = guest("supervisor");
    for seed in ["0", "1", "2", "3", "4", "5"] {
        boots("fw_jump", &["--kernel", &kernel, "--seed", seed]);
    }
    for seed in ["6", "7"] {
        boots("fw_jump", &["--kernel", &kernel, "--seed", seed, "--check"]);
    }
}

#[test]
fn a_second_image_may_be_raw() {
    let (kernel, raw) = (guest("supervisor"), scratch("supervisor.bin"));
    finish(Command::new("riscv64-unknown-elf-objcopy").args(["-O", "binary", &kernel, &raw]))
        .exits(0);
    boots(
        "fw_jump",
        &["--load", &format!("{raw}@0x80200000"), "--seed", "8"],
    );
    boots("fw_dynamic", &["--kernel", &raw, "--seed", "9"]);
}

fn goes_wrong(fault: &str, options: &[&str]) -> Ran {
    let program = variant("stuck", &[("FAULT", fault)]);
    emu(&[
        &[
            &*program,
            "--harts",
            "2",
            "--seed",
            "0",
            "--max-steps",
            "100000000",
        ],
        options,
    ]
    .concat())
}

#[test]
fn an_unhandled_trap_says_what_happened_and_where() {
    let cases: [(&str, &[&str]); 9] = [
        (
            "unmapped",
            &[
                "store/AMO access fault",
                "pc 0x8000",
                "unmapped",
                "stuck.c:",
                ": sd ",
                "0x4000",
                "mtvec is not set",
            ],
        ),
        (
            "vector",
            &["illegal instruction", "0x02008057", "the V extension"],
        ),
        ("shift_and_add", &["sh1add", "the Zba extension"]),
        ("float_off", &["fmv.d.x", "mstatus.FS"]),
        (
            "wild_vector",
            &["environment call from M-mode", "mtvec leads to 0x4000"],
        ),
        ("lone_interrupt", &["machine timer interrupt"]),
        (
            "looping_tables",
            &["instruction page fault", "S-mode", "stvec leads to"],
        ),
        (
            "faulting_handler",
            &[
                "illegal instruction",
                "without progress",
                "before that was store/AMO access fault",
            ],
        ),
        (
            "idle_handler",
            &["store/AMO access fault", "without progress"],
        ),
    ];
    for (fault, parts) in cases {
        let ran = goes_wrong(fault, &["--isa", "rv64gc"]).exits(UNHANDLED_TRAP);
        let line = ran.stderr.lines().next().unwrap();
        mentions(line, &[&["hart 0: "], parts].concat());
    }
}

#[test]
fn a_deadlock_shows_each_hart() {
    for fault in ["sleep", "endless_timer"] {
        let ran = goes_wrong(fault, &[]).exits(LIMIT);
        mentions(
            &ran.stderr,
            &[
                "deadlock",
                "hart 0: waiting in wfi",
                "stuck.c:",
                "hart 1: waiting in wfi",
            ],
        );
    }
}

#[test]
fn a_failure_never_exits_with_zero() {
    let codes = [
        ("exit_256", 1),
        ("exit_negative", 254),
        ("fail_with_zero", 1),
        ("reset", UNHANDLED_TRAP),
        ("bad_command", UNHANDLED_TRAP),
    ];
    for (fault, code) in codes {
        goes_wrong(fault, &[]).exits(code);
    }
}

#[track_caller]
fn refused(arguments: &[&str], why: &str) {
    let ran = emu(arguments).exits(BAD_INPUT);
    assert_eq!(
        (&*ran.stdout, ran.stderr.lines().count()),
        ("", 1),
        "{ran:?}"
    );
    mentions(&ran.stderr, &[why]);
}

/// A program that only passes, built with no linker script.
fn assemble(name: &str, flags: &[&str]) -> String {
    let source = ".globl _start, tohost\n_start: li t0, 1; la t1, tohost; sw t0, (t1); 1: j 1b\n.data; .balign 8; tohost: .dword 0\n";
    let source = file(&format!("{name}.s"), source.as_bytes());
    compile(
        "riscv64-unknown-elf-gcc",
        name,
        &[&["-nostdlib", "-Wl,--no-relax", &source], flags].concat(),
    )
}

#[test]
fn a_bad_program_gets_one_clear_line() {
    let good = assemble("plain", &["-Ttext=0x80000000"]);
    emu(&[&good]).exits(0);
    let bytes = fs::read(&good).unwrap();
    let x86 = [&bytes[..18], &[62, 0], &bytes[20..]].concat();
    let cases = [
        (scratch("absent"), "cannot read"),
        (file("empty", b""), "empty"),
        (file("cut-header", &bytes[..30]), "truncated"),
        (file("cut-segment", &bytes[..0x1004]), "truncated"),
        (assemble("rv32", &["-march=rv32i", "-mabi=ilp32"]), "32-bit"),
        (file("x86", &x86), "x86-64"),
        (assemble("object", &["-c"]), "relocatable"),
        (assemble("low", &["-Ttext=0x10000"]), "outside RAM"),
        (assemble("high", &["-Ttext=0xc0000000"]), "outside RAM"),
        (
            assemble("astray", &["-Ttext=0x80000000", "-Wl,-e,0x90000000"]),
            "entry point",
        ),
    ];
    for (path, why) in cases {
        refused(&[&path], why);
    }
    emu(&[&scratch("high"), "--memory", "2G"]).exits(0);
}

#[test]
fn a_bad_extra_image_gets_one_clear_line() {
    let (program, raw) = (guest("traps"), file("raw-image", b"data"));
    refused(&[&program, "--load", &raw], "give a raw image an address");
    refused(
        &[&program, "--load", &format!("{raw}@0x80000002")],
        "overlaps",
    );
    refused(
        &[&program, "--load", &format!("{raw}@0x8ffffffe")],
        "outside RAM",
    );
    refused(
        &[&program, "--load", &format!("{raw}@0xffffffffffffffff")],
        "outside RAM",
    );
    refused(&[&program, "--kernel", &scratch("absent")], "cannot read");
    refused(&[&program, "--memory", "1M"], "outside RAM");
}
