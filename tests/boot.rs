//! What a kernel needs of the board, on small guests: boot files, cues, disks and the console.

mod common;

use common::{Ran, bare_program, compile, emu, finish, project, scratch, shell};
use std::fs;
use std::process::Command;

const OPENSBI: &str = "/usr/lib/riscv64-linux-gnu/opensbi/generic";
const LIMIT: i32 = 124;
const BAD_INPUT: i32 = 125;

/// Builds a guest of tests/guests/bare with one macro defined.
fn guest(name: &str, define: &str) -> String {
    let source = project(&format!("tests/guests/bare/{name}.c"));
    let text = format!("#define {define}\n#include \"{source}\"\n");
    bare_program(&format!("{name}-{define}.c"), &text)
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

/// The first failure of a campaign.
#[track_caller]
fn failure(arguments: &[&str]) -> serde_json::Value {
    let ran = emu(&[&["stress", "--json"], arguments].concat()).exits(1);
    ran.json()["failures"][0].clone()
}

fn replay(failure: &serde_json::Value) -> Ran {
    shell(failure["replay"].as_str().unwrap())
}

#[test]
fn raw_firmware_starts_a_kernel_however_that_is_named() {
    let (bios, kernel) = (
        format!("{OPENSBI}/fw_dynamic.bin"),
        common::make("board/supervisor.elf"),
    );
    let forms: [&[&str]; 3] = [
        &["--bios", &bios, "--kernel", &kernel],
        &[&kernel, "--bios", &bios],
        &["--kernel", &kernel],
    ];
    for form in forms {
        let ran = emu(&[form, &["--harts", "4", "--seed", "0"]].concat()).exits(0);
        mentions(&ran.stdout, &["all harts started", "0x000000008fe00000"]);
    }
}

#[test]
fn the_device_tree_tells_of_the_initrd_the_command_line_and_the_drives() {
    let (program, disk) = (guest("echo", "TREE"), file("tree.img", &[0; 512]));
    let dump = |name: &str, options: &[&str]| {
        let path = scratch(name);
        emu(&[&[&*program, "--dump-dtb", &path], options].concat()).exits(0);
        let ran = finish(Command::new("dtc").args(["-I", "dtb", "-O", "dts", &path])).exits(0);
        assert_eq!(ran.stderr, "");
        (path, ran.stdout)
    };
    let (first, text) = dump("first.dtb", &["--append", "old", "--drive", &disk]);
    mentions(
        &text,
        &["bootargs = \"old\"", "virtio_mmio@10001000", "sv48"],
    );
    let options = ["--dtb", &first, "--append", "new", "--initrd", &disk];
    let (_, text) = dump("second.dtb", &options);
    mentions(
        &text,
        &["\"new\"", "virtio_mmio", "-end = <0x00 0x88200200>"],
    );
    assert!(!text.contains("\"old\""));
}

#[test]
fn a_bad_boot_file_gets_one_clear_line() {
    let program = guest("echo", "BAD_FILES");
    let cases: [(&str, &[u8], &str); 8] = [
        ("--kernel", b"\x1f\x8b\x08 packed", "compressed"),
        ("--initrd", b"", "empty"),
        ("--dtb", b"/dts-v1/;", "not a flattened device tree"),
        ("--drive", b"", "empty"),
        ("--drive", b"QFI\xfb", "qcow2"),
        ("--symbols", b"80000000 T start\nprose", "line 2"),
        ("--symbols", b"\x7fELF", "truncated"),
        ("--keys", b"ls\n", "not a recording"),
    ];
    for (option, contents, why) in cases {
        let path = file("bad-boot-file", contents);
        let ran = emu(&[&program, option, &path]).exits(BAD_INPUT);
        mentions(&ran.stderr, &[&path, why]);
        assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
    }
}

#[test]
fn seeds_start_and_end_at_what_the_guest_prints() {
    let program = guest("cues", "CUES");
    let cues = [
        "--start-at",
        "up\n",
        "--pass-on",
        "done",
        "--fail-on",
        "BUG",
    ];
    let arguments = [&[&*program, "--harts", "2"], &cues[..]].concat();
    let with = |more: &[&str]| emu(&[&["stress", "--runs", "60"], &arguments[..], more].concat());
    with(&["--model", "sc", "--check"]).exits(0);
    let report = with(&["--keep-going"]).exits(1).stdout;
    mentions(&report, &["| up\n  | BUG: late\n  | its backtrace\n"]);
    assert!(!report.contains("early"), "{report}");
    let found = failure(&arguments);
    assert_eq!(found["reason"], "the guest printed: BUG: late");
    mentions(&replay(&found).exits(1).stdout, &["BUG: late"]);

    let (seed, saved) = (found["seed"].to_string(), scratch("cues.json"));
    let explain = ["explain", "--seed", &seed, "--runs", "20", "--save", &saved];
    let ran = emu(&[&explain[..], &arguments].concat()).exits(0);
    mentions(&ran.stdout, &["cues.c:11", "fence w,w"]);
    emu(&[&program, "--replay", &saved]).exits(1);
}

#[test]
fn a_run_that_misses_its_cue_does_not_pass() {
    let program = bare_program("quiet.c", "int hart_main(void) { return 0; }");
    let ran = emu(&["stress", &program, "--start-at", "up"]).exits(BAD_INPUT);
    mentions(&ran.stderr, &["without printing \"up\""]);
    let ran = emu(&[&program, "--pass-on", "done"]).exits(1);
    mentions(&ran.stderr, &["without printing"]);
}

#[test]
fn the_supervisor_has_a_timer_of_its_own() {
    emu(&["stress", &guest("sstc", "TIMER"), "--runs", "20", "--check"]).exits(0);
}

#[test]
fn an_endless_loop_with_interrupts_off_is_a_deadlock() {
    let spins = [&guest("sstc", "LOCKUP"), "--harts", "2"];
    let waits = [&guest("cues", "HALT"), "--harts", "2"];
    for (arguments, place) in [(spins, "with interrupts off"), (waits, "waiting in wfi")] {
        let ran = emu(&[&arguments[..], &["--max-steps", "20000000"]].concat()).exits(LIMIT);
        mentions(&ran.stderr, &["deadlock", place]);
    }
}

#[test]
fn a_delay_loop_takes_few_instructions() {
    let source = "int hart_main(void) {
        long now;
        do __asm__ volatile(\"rdtime %0\" : \"=r\"(now)); while (now < 100000000);
        return now > 101000000;
    }";
    emu(&[&bare_program("delay.c", source), "--max-steps", "1000000"]).exits(0);
}

#[test]
fn only_a_single_run_writes_to_its_disk() {
    let (program, disk) = (guest("disk", "FIXED"), file("written.img", &[7; 4096]));
    let arguments = [&*program, "--drive", &disk];
    emu(&[&["stress", "--runs", "300", "--check"], &arguments[..]].concat()).exits(0);
    emu(&[&arguments[..], &["--overlay"]].concat()).exits(0);
    assert_eq!(fs::read(&disk).unwrap(), [7; 4096]);
    emu(&arguments).exits(0);
    assert_eq!(fs::read(&disk).unwrap()[7 * 512], b'h');
}

#[test]
fn a_driver_needs_its_barriers_on_both_sides_of_a_request() {
    let disk = file("barriers.img", &[7; 4096]);
    for (weakness, fence) in [("WEAK_NOTIFY", "w,o"), ("WEAK_ANSWER", "r,r")] {
        let arguments = [&guest("disk", weakness), "--drive", &disk];
        let found = failure(&[&arguments[..], &["--check"]].concat());
        assert_eq!(replay(&found).code, found["exit_code"], "{weakness}");
        let seed = found["seed"].to_string();
        let explain = ["explain", "--json", "--runs", "20", "--seed", &seed];
        let explained = emu(&[&explain[..], &arguments].concat()).exits(0).json();
        assert_eq!(explained["fixes"][0]["fence"], fence, "{explained}");
        emu(&[&["stress", "--runs", "50", "--model", "sc"], &arguments[..]].concat()).exits(0);
    }
    assert_eq!(fs::read(&disk).unwrap(), [7; 4096]);
}

/// Types into the command on a terminal, and prints what it showed and whether that is put back.
const TYPIST: &str = r#"
import os, pty, subprocess, sys, termios, time
master, slave = pty.openpty()
before, shown = termios.tcgetattr(slave), b""
child = subprocess.Popen(sys.argv[2:], stdin=slave, stdout=slave)
while b"ready" not in shown: shown += os.read(master, 100)
while termios.tcgetattr(slave) == before: time.sleep(0.01)
for key in sys.argv[1].encode():
    os.write(master, bytes([key]))
    time.sleep(0.01)
child.wait()
os.write(slave, b"restored" if termios.tcgetattr(slave) == before else b"left changed")
while not shown.endswith(b"ed"): shown += os.read(master, 100)
sys.stdout.write(shown.decode().replace("\r\n", "\n"))
"#;

#[test]
fn what_is_typed_reaches_the_guest_and_replays() {
    let program = guest("echo", "LIVE");
    let typed = |keys: &str| {
        let mut python = Command::new("python3");
        python.env("XDG_CACHE_HOME", scratch("cache"));
        finish(python.args(["-c", TYPIST, keys, common::EMULATOR, &program])).exits(0)
    };
    let ran = typed("a\x03\x01\x01.");
    let shown = ran.stdout.strip_suffix("restored").unwrap();
    let keys = shown.lines().skip(1).map(|line| &line[..1]);
    assert_eq!(keys.collect::<String>(), "a\x03\x01.");
    let command = ran.stderr.split_once("replay: ").unwrap().1;
    assert_eq!(shell(command).exits(3).stdout, shown);
    assert!(typed("\x01x").stdout.ends_with("ready\nrestored"));

    let piped = shell(&format!(
        "(seq 3000; echo .) | tr -d '\\n' | rvwmo-emu {program}"
    ));
    let keys = piped.stdout.lines().skip(1).map(|line| &line[..1]);
    let sent = (1..=3000).map(|it| it.to_string()).chain([".".into()]);
    assert_eq!(keys.collect::<String>(), sent.collect::<String>());
}

/// Maps RAM where Linux has its image and its modules, and calls `target` there.
const HIGH_KERNEL: &str = r#"
.globl _start, start_kernel
_start: la t0, 1f; li t1, 0x200000cf
    li t2, 510 * 8; add t2, t2, t0; sd t1, (t2); sd t1, -16(t2); sd t1, 16(t0)
    srli t0, t0, 12; li t1, 8 << 60; or t0, t0, t1; csrw satp, t0; sfence.vma
    li sp, 0x80100000; li t0, TARGET; csrw mepc, t0; li t0, 0x800; csrs mstatus, t0; mret
.balign 256
start_kernel: unimp
.balign 4096
1: .zero 4096
"#;

fn high_kernel(name: &str, target: &str) -> String {
    let source = file(&format!("{name}.S"), HIGH_KERNEL.as_bytes());
    let (define, link) = (
        format!("-DTARGET={target}"),
        "-Wl,-n,-Ttext=0xffffffff80000000",
    );
    compile(
        "riscv64-unknown-elf-gcc",
        name,
        &["-g", "-nostdlib", &define, link, &source],
    )
}

fn raw(elf: &str) -> String {
    let (raw, tool) = (format!("{elf}.bin"), "riscv64-unknown-elf-objcopy");
    finish(Command::new(tool).args(["-O", "binary", "-j", ".text", elf, &raw])).exits(0);
    raw
}

#[test]
fn code_at_a_virtual_address_has_its_names() {
    let vmlinux = high_kernel("vmlinux", "0xffffffff80000100");
    let map = finish(Command::new("riscv64-unknown-elf-nm").arg(&vmlinux)).stdout;
    let (image, map) = (raw(&vmlinux), file("System.map", map.as_bytes()));
    let cases: [(&[&str], &str); 3] = [
        (&[&vmlinux], "in start_kernel (vmlinux.S:8)"),
        (
            &[&image, "--symbols", &vmlinux],
            "in start_kernel (vmlinux.S:8)",
        ),
        (&[&image, "--symbols", &map], "in start_kernel:"),
    ];
    for (arguments, place) in cases {
        mentions(&emu(&[&["--bios"], arguments].concat()).stderr, &[place]);
    }
}

#[test]
fn a_module_is_found_wherever_it_was_loaded() {
    let source = b"void probe(void) {
        volatile long a = 3, b = 5, c = 7;
        a = b * c + 1, b = a * c + 2, c = a * b + 3;
        *(volatile long *)8 = c;
    }";
    let flags = ["-O2", "-g", "-c", &file("driver.c", source)];
    let module = compile("riscv64-unknown-elf-gcc", "driver.ko", &flags);
    let kernel = high_kernel("loader", "0xffffffff00012340");
    let text = format!("{}@0x80012340", raw(&module));
    let ran = emu(&["--bios", &kernel, "--load", &text, "--symbols", &module]);
    mentions(&ran.stderr, &["in probe+0x", "(driver.c:4)"]);
}
