//! Input beyond the limits of `docs/limits.md`, and reports that cannot be written.
//!
//! `litmus_files.rs` has the limits within a litmus test, and `stress.rs` a guest's endless output.

mod common;

use common::{Ran, bare_program, linux_program, make, project, scratch, shell};
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::sync::LazyLock;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

static BARE: LazyLock<String> = LazyLock::new(|| {
    let source = r#"asm(".data; begin_signature: .dword 7; end_signature: .text");
        int hart_main(void) { return 0; }"#;
    bare_program("limits-bare.c", source)
});

static LINUX: LazyLock<String> =
    LazyLock::new(|| linux_program("limits-linux", "int main(void) { return 0; }"));

fn litmus_test() -> String {
    project("tests/litmus/rvwmo/atomicity/spurious-failure.litmus")
}

/// Runs the emulator in 1 GiB of address space. `timeout` only keeps a hang from stopping the suite.
fn confined(arguments: &str) -> Ran {
    shell(&format!(
        "ulimit -v 1048576; timeout 300 rvwmo-emu {arguments}"
    ))
}

#[track_caller]
fn assert_refused(arguments: &str, words: &[&str]) {
    let ran = confined(arguments);
    let says_all = words.iter().all(|word| ran.stderr.contains(word));
    assert!(
        ran.code == 125 && ran.stderr.lines().count() == 1 && says_all,
        "{arguments}: {ran:?}"
    );
}

/// A file that starts with these bytes and takes no more room on the disk.
fn sparse(name: &str, start: &[u8], size: u64) -> String {
    let path = scratch(name);
    fs::write(&path, start).unwrap();
    let file = File::options().write(true).open(&path).unwrap();
    file.set_len(size).unwrap();
    path
}

/// Each way to name a file that we read, with `{}` for the file, and its largest size.
fn inputs() -> [(String, u64); 11] {
    let (bare, linux, test) = (&*BARE, &*LINUX, litmus_test());
    [
        ("run {}".into(), 2 * GIB),
        (format!("run {bare} --kernel {{}}"), 2 * GIB),
        (format!("run {bare} --load {{}}@0x84000000"), 2 * GIB),
        (format!("run {bare} --replay {{}}"), 2 * GIB),
        (format!("run {bare} --stdin {{}}"), 256 * MIB),
        (format!("run {linux} --stdin {{}}"), 256 * MIB),
        (format!("run {linux} --env-file {{}}"), 256 * MIB),
        (format!("stress {bare} --expect-output {{}}"), 256 * MIB),
        (format!("run {bare} --races --suppressions {{}}"), MIB),
        ("litmus {}".into(), MIB),
        (format!("litmus {test} --expect {{}}"), 64 * MIB),
    ]
}

#[test]
fn a_file_one_byte_beyond_its_limit_is_refused() {
    let elf = fs::read(&*BARE).unwrap();
    for (command, limit) in inputs() {
        let file = sparse("limits-large", &elf, limit + 1);
        let size = match limit {
            GIB.. => format!(" {} GiB", limit / GIB),
            _ => format!(" {} MiB", limit / MIB),
        };
        assert_refused(&command.replace("{}", &file), &[&file, "limit", &size]);
        fs::remove_file(file).unwrap();
    }
    let index = sparse("@limits", b"a.litmus\n", 16 * MIB + 1);
    assert_refused(&format!("litmus {index}"), &["limit of 16 MiB"]);
}

#[test]
fn an_endless_device_or_a_pipe_with_no_writer_is_refused_as_any_input() {
    let pipe = scratch("limits-pipe");
    shell(&format!("rm -f {pipe}; mkfifo {pipe}")).exits(0);
    for (command, _) in inputs() {
        for file in ["/dev/zero", &pipe] {
            assert_refused(&command.replace("{}", file), &[file]);
        }
    }
}

#[test]
fn a_pipe_that_has_a_writer_is_read_however_slow_or_empty() {
    let bare = &*BARE;
    for writer in ["true", "sleep 1", "sleep 1; echo late"] {
        shell(&format!("({writer}) | rvwmo-emu {bare} --stdin /dev/stdin")).exits(0);
    }
}

#[test]
fn a_file_within_its_limit_that_cannot_fit_is_an_error() {
    let (bare, file) = (&*BARE, sparse("limits-unfit", b"raw", 2 * GIB));
    let raw = format!("run {bare} --kernel {file}");
    assert_refused(&raw, &[&file, "larger than RAM"]);
    let replay = format!("run {bare} --replay {file}");
    assert_refused(&replay, &[&file, "out of memory"]);
    fs::remove_file(file).unwrap();
}

#[test]
fn too_many_segments_or_too_large_a_one_is_refused() {
    let patched = |program: &str, patch: &dyn Fn(&mut [u8])| {
        let (mut elf, path) = (fs::read(program).unwrap(), scratch("limits-patched"));
        patch(&mut elf);
        fs::write(&path, elf).unwrap();
        format!("run {path} --memory 64M")
    };
    let count = |elf: &mut [u8]| elf[56..58].copy_from_slice(&1025u16.to_le_bytes());
    assert_refused(&patched(&BARE, &count), &["segments", "limit is 1024"]);
    let enlarge = |elf: &mut [u8]| {
        let headers = elf[64..].chunks_mut(56).take(3);
        let loaded = headers.filter(|header| header[..4] == [1, 0, 0, 0]);
        loaded.last().unwrap()[40..48].copy_from_slice(&(GIB << 10).to_le_bytes());
    };
    assert_refused(&patched(&BARE, &enlarge), &["outside RAM", "--memory"]);
    assert_refused(&patched(&LINUX, &enlarge), &["does not fit", "--memory"]);
}

#[test]
fn a_machine_beyond_its_limits_is_refused() {
    let (bare, linux) = (&*BARE, &*LINUX);
    // Each hart's TLB reserves 32 MiB of address space.
    confined(&format!("run {bare} --harts 16")).exits(0);
    assert_refused(&format!("run {bare} --harts 64"), &["cannot reserve"]);
    shell(&format!(
        "ulimit -v 3145728; rvwmo-emu run {bare} --harts 64"
    ))
    .exits(0);
    for (option, range) in [("--harts 65", "1..=64"), ("--jobs 1025", "1..=1024")] {
        let ran = confined(&format!("stress {bare} {option}")).exits(2);
        assert!(ran.stderr.contains(range), "{ran:?}");
    }
    assert_refused(&format!("run {bare} --memory 65G"), &["64 GiB"]);
    assert_refused(&format!("run {linux} --memory 1025G"), &["1024 GiB"]);
    assert_refused(&format!("run {linux} --memory 2G"), &["lower --memory"]);
    let environment = scratch("limits-environment");
    fs::write(&environment, "A=".repeat(MIB as usize)).unwrap();
    let command = format!("run {linux} --memory 64M --env-file {environment}");
    assert_refused(&command, &["environment", "2 MiB"]);
}

#[test]
fn a_guest_that_takes_without_end_gets_an_error_at_the_limit() {
    let source = r#"
        #define _GNU_SOURCE
        #include <errno.h>
        #include <sched.h>
        #include <stdio.h>
        #include <string.h>
        #include <sys/mman.h>
        #include <sys/resource.h>
        #include <time.h>
        #include <unistd.h>
        static char stacks[17000][512];
        static int rest(void *unused) { static int word; for (;;) syscall(98, &word, 0, 0, 0); }
        #define COUNT(succeeds) { int n = 0; while (succeeds) n++; printf("%d %s\n", n, strerrorname_np(errno)); }
        int main(void) {
            timer_t timer;
            int file = memfd_create("file", 0);
            COUNT(ftruncate(file, (1L << 30) + 1) == 0);
            COUNT(timer_create(CLOCK_MONOTONIC, 0, &timer) == 0);
            setrlimit(RLIMIT_NOFILE, &(struct rlimit){65536, 65536});
            COUNT(dup2(file, 65535 + n) >= 0);
            COUNT(clone(rest, stacks[n + 1], CLONE_VM | CLONE_SIGHAND | CLONE_THREAD, 0) > 0);
        }"#;
    let program = linux_program("limits-greedy", source);
    let ran = confined(&format!("run {program} --memory 64M --seed 0")).exits(0);
    assert_eq!(ran.stdout, "0 ENOSPC\n4096 EAGAIN\n1 EBADF\n16383 EAGAIN\n");
}

/// Each command that writes a report to the path that follows it.
fn reports() -> [String; 7] {
    let (bare, broken) = (&*BARE, make("bare/MP_WW.elf"));
    let seed = common::failing_seeds(&broken, 50, &["--harts", "2"])[0];
    let explain = format!("explain {broken} --harts 2 --seed {seed} --runs 10");
    [
        format!("run {bare} --trace"),
        format!("run {bare} --signature"),
        format!("stress {bare} --runs 2 --junit"),
        format!("litmus --exhaustive {} --dot", litmus_test()),
        format!("{explain} --html"),
        format!("{explain} --dot"),
        format!("{explain} --save"),
    ]
}

#[test]
fn a_report_that_cannot_be_written_is_an_error_and_leaves_the_old_one() {
    let folder = scratch("limits-reports");
    let report = format!("{folder}/report");
    for command in reports() {
        shell(&format!("rm -rf {folder}; mkdir {folder}")).exits(0);
        shell(&format!("rvwmo-emu {command} {report}")).exits(0);
        let good = fs::read(&report).unwrap();
        assert!(!good.is_empty(), "{command}");
        // A limit on file size fails a write just as a full disk does.
        for (setting, path, cause) in [
            ("trap '' XFSZ; ulimit -f 0", &*report, "File too large"),
            (":", "/dev/full", "No space left"),
            (":", &folder, "Is a directory"),
            (":", &format!("{folder}/absent/report"), "No such file"),
        ] {
            let ran = shell(&format!("{setting}; rvwmo-emu {command} {path}"));
            let message = format!("cannot write {path}: {cause}");
            assert!(
                ran.code == 125 && ran.stderr.contains(&message),
                "{command}: {ran:?}"
            );
        }
        assert_eq!(fs::read(&report).unwrap(), good, "{command}");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "{command}");
        if command.ends_with("--save") {
            let mode = fs::metadata(&report).unwrap().permissions().mode();
            assert_eq!(mode & 0o077, 0, "an environment may hold secrets");
        }
    }
}
