//! Several processes and their sockets in one machine: against the host's Linux, and in our reports.

mod common;

use common::{Ran, compile, debian_13, emu, emulator, finish, make, project, scratch};
use std::fs;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::process::Command;

/// The guest checks itself. That it passes on the host shows that the checks are Linux's behaviour.
fn passes_like_the_host(name: &str) {
    let here = tempfile::tempdir().unwrap();
    let build = |kind: &str| make(&format!("processes/{kind}/{name}"));
    finish(Command::new(build("host")).current_dir(&here)).exits(0);
    let run = |arguments: &[&str]| finish(emulator().current_dir(&here).args(arguments)).exits(0);
    let (linked, dynamic, root) = (build("static"), build("dynamic"), debian_13());
    assert_eq!(run(&["exec", "--seed", "1", &linked]).stdout, "done\n");
    run(&["stress", &linked, "--runs", "60"]);
    run(&["stress", &linked, "--runs", "3", "--harts", "1"]);
    run(&["stress", &linked, "--runs", "3", "--check"]);
    run(&["stress", &dynamic, "--runs", "20", "-L", &root]);
}

#[test]
fn processes_start_change_and_end() {
    passes_like_the_host("lifecycle");
}

#[test]
fn processes_share_memory_locks_and_queues() {
    passes_like_the_host("sharing");
}

#[test]
fn sockets() {
    passes_like_the_host("sockets");
}

#[test]
fn calls_at_their_edges() {
    passes_like_the_host("edges");
}

#[test]
fn debians_bash_make_and_git() {
    let (root, script) = (make("debian/tools"), project("programs/debian/tools.sh"));
    let bash = format!("{root}/bin/bash");
    let run = |options: &[&str]| {
        let mut command = emulator();
        command.env_clear().env("PATH", "/usr/bin").arg("exec");
        finish(command.args(options).args(["-L", &root, &bash, &script])).exits(0)
    };
    assert_eq!(run(&["--seed", "1"]).stdout, "passed\n");
    run(&["--runs", "3"]);
}

fn scene(options: &[&str], arguments: &[&str]) -> Ran {
    let program = make("syscalls/static/family");
    let limit = ["exec", "--max-steps", "1000000000"];
    emu(&[&limit, options, &[&program], arguments].concat())
}

#[track_caller]
fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn a_childs_crash_is_reported_only_if_the_run_fails() {
    assert_eq!(scene(&[], &["child_crashes", "0"]).exits(0).stderr, "");
    for options in [&["--seed", "0"], &["--runs", "5"]] {
        let ran = scene(options, &["child_crashes", "1"]).exits(1);
        let parts = ["of process 1001", "a store to 0x10", "store_to (family.c:"];
        assert_mentions(&(ran.stdout + &ran.stderr), &parts);
    }
}

#[test]
fn a_deadlock_shows_every_process() {
    let parts = [
        "of process 1000 waits for a child",
        "of process 1001 waits to read from descriptor 3 (a Unix socket)",
        "wait_for_ever+",
    ];
    assert_mentions(&scene(&[], &["deadlock"]).exits(124).stderr, &parts);
}

#[test]
fn strace_names_the_process() {
    let trace = scene(&["--strace"], &["run", "/absent"]).exits(3).stderr;
    let parts = ["[1000] clone(", "[1001 in 1001] execve(\"/absent\""];
    assert_mentions(&trace, &parts);
}

#[test]
fn the_run_ends_with_the_first_process() {
    scene(&["--runs", "5"], &["leave_children"]).exits(0);
}

#[test]
fn processes_and_socket_buffers_are_limited() {
    assert_eq!(scene(&[], &["bomb"]).exits(0).stdout, "2047 EAGAIN\n");
    assert_eq!(scene(&[], &["fill_sockets"]).exits(0).stdout, "256 MiB\n");
}

#[test]
fn fork_copies_only_the_pages_that_are_then_written() {
    let output = scene(&["--memory", "1100M"], &["large_fork"])
        .exits(0)
        .stdout;
    assert!(output.trim().parse::<u32>().unwrap() < 16, "{output}");
}

#[test]
fn the_hosts_sockets_are_out_of_reach() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let unix = UnixListener::bind(&path).unwrap();
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = tcp.local_addr().unwrap().port().to_string();
    scene(&[], &["call_the_host", &port, path.to_str().unwrap()]).exits(0);
    (unix.set_nonblocking(true).and(tcp.set_nonblocking(true))).unwrap();
    assert_eq!(unix.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    assert_eq!(tcp.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_program_of_the_hosts_is_refused_even_as_an_interpreter() {
    let source = project("tests/guests/linux/hello.c");
    let (program, script) = (
        compile("cc", "host-hello", &[source]),
        scratch("host-script"),
    );
    fs::write(&script, format!("#!{program}\n")).unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    scene(&[], &["may_run", &program]).exits(1);
    scene(&[], &["may_run", &make("syscalls/static/family")]).exits(0);
    for path in [&program, &script] {
        let ran = scene(&[], &["run", path]).exits(3);
        assert_eq!(ran.stdout, "ENOEXEC\n");
        assert_mentions(&ran.stderr, &["host-hello", "not a riscv64 program", "-L"]);
    }
}

#[test]
fn the_seed_decides_how_processes_interleave() {
    let output = |seed: u64| {
        let ran = scene(&["--seed", &seed.to_string()], &["interleave"]);
        ran.exits(0).stdout
    };
    let outputs: Vec<String> = (0..6).map(output).collect();
    assert_eq!(outputs, (0..6).map(output).collect::<Vec<_>>());
    assert!(outputs.iter().any(|other| *other != outputs[0]));
}

#[test]
fn races_are_found_in_shared_memory_and_not_in_copies() {
    let report = |arguments: &[&str]| scene(&["--races", "--seed", "1"], arguments).stderr;
    assert_mentions(
        &report(&["race"]),
        &["of process 1001 in count", "count (family.c:"],
    );
    assert!(!report(&["race", "ordered"]).contains("count (family.c:"));
}

#[test]
fn a_process_that_can_only_read_shared_memory_sees_reorderings() {
    let ran = scene(&["--runs", "200"], &["read_only_reader"]).exits(1);
    assert_mentions(&ran.stderr, &["words[sent] == 1"]);
    scene(&["--runs", "50", "--model", "sc"], &["read_only_reader"]).exits(0);
}

/// The bug is in a program that the guest starts, at the addresses of the one that starts it.
#[test]
fn a_fence_reaches_a_program_that_the_guest_runs() {
    let name = "shared_log_two_processes";
    let source = fs::read_to_string(project(&format!("programs/gallery/{name}.c"))).unwrap();
    let line = 1 + source
        .lines()
        .position(|it| it.ends_with("// BUG"))
        .unwrap();
    let (program, fence) = (
        make(&format!("gallery/gcc/{name}")),
        format!("{name}.c:{line}=w,w"),
    );
    let runs =
        |options: &[&str]| scene(&[&["--runs", "200"], options].concat(), &["run", &program]);
    runs(&[]).exits(1);
    runs(&["--fence", &fence]).exits(0);
}
