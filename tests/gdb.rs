//! Debian's gdb-multiarch against `--gdb`.

mod common;

use common::{Ran, bare_program, compile, emu, emulator, failing_seeds, finish, scratch};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, ChildStderr, Command, Stdio};

const SYSROOT: &str = "/usr/riscv64-linux-gnu";

const MESSAGE_PASSING: &str = r#"
volatile long message[200], flag[200], failed_round = -1, rounds_heard;
volatile double ratio = 2.5;
__attribute__((noipa)) int report(long round, double scale) {
  failed_round = round;
  return 7 * scale / ratio;
}
int hart_main(long hart) {
  for (long i = 0; i < 200 && hart < 2; i++) {
    if (hart == 1) {
      while (rounds_heard < i) {}
      message[i] = 42;
      flag[i] = 1;
    } else {
      while (!flag[i]) {}
      __asm__ volatile("fence r,r");
      if (message[i] != 42) return report(i, ratio);
      rounds_heard = i + 1;
    }
  }
  return 0;
}
"#;

const THREADS: &str = r#"
#include <pthread.h>
#include <stdlib.h>
volatile int total;
__attribute__((noipa)) void add(int amount) {
  __atomic_fetch_add(&total, amount, __ATOMIC_SEQ_CST);
}
void *work(void *unused) {
  for (int i = 1; i <= 5; i++) add(i);
  return unused;
}
int main(void) {
  pthread_t threads[3];
  for (int i = 0; i < 3; i++) pthread_create(&threads[i], 0, work, 0);
  for (int i = 0; i < 3; i++) pthread_join(threads[i], 0);
  abort();
}
"#;

/// The emulator, waiting for a debugger.
struct Debuggee {
    child: Child,
    stderr: BufReader<ChildStderr>,
    address: String,
}

impl Debuggee {
    fn start(arguments: &[&str]) -> Self {
        let mut command = emulator();
        command.args(arguments).args(["--json", "--gdb", "0"]);
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut stderr, mut line) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        stderr.read_line(&mut line).unwrap();
        let address = line
            .split_whitespace()
            .find(|word| word.starts_with("127.0.0.1:"));
        let address = address.expect(&line).into();
        Self {
            child,
            stderr,
            address,
        }
    }

    fn end(mut self) -> Ran {
        let (mut stdout, mut stderr) = (String::new(), String::new());
        self.child
            .stdout
            .take()
            .unwrap()
            .read_to_string(&mut stdout)
            .unwrap();
        self.stderr.read_to_string(&mut stderr).unwrap();
        let code = self.child.wait().unwrap().code().unwrap();
        Ran {
            code,
            stdout,
            stderr,
        }
    }
}

impl Drop for Debuggee {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs GDB's commands, which must all succeed. Returns what GDB printed, and the emulator's end.
#[track_caller]
fn debug(arguments: &[&str], commands: &str) -> (String, Ran) {
    let debuggee = Debuggee::start(arguments);
    let mut script = tempfile::NamedTempFile::new().unwrap();
    let address = &debuggee.address;
    write!(
        script,
        "set sysroot {SYSROOT}\nset remotetimeout 60\ntarget remote {address}\n{commands}\n"
    )
    .unwrap();
    let mut gdb = Command::new("sh");
    gdb.args([
        "-c",
        r#"exec timeout 300 gdb-multiarch -nx -batch "$1" -x "$2" 2>&1"#,
        "sh",
        arguments[0],
    ]);
    let transcript = finish(gdb.arg(script.path())).exits(0).stdout;
    (transcript, debuggee.end())
}

/// The same, and the run must be just as it is with no debugger, down to the counts.
#[track_caller]
fn debug_unchanged(arguments: &[&str], commands: &str, expected: &[&str]) {
    let (transcript, debugged) = debug(arguments, commands);
    let mut rest = &*transcript;
    for part in expected {
        rest = rest
            .split_once(part)
            .unwrap_or_else(|| panic!("no {part:?} where expected in:\n{transcript}"))
            .1;
    }
    let alone = emu(&[arguments, &["--json"]].concat());
    assert_eq!(
        (debugged.code, debugged.json()),
        (alone.code, alone.json()),
        "{transcript}"
    );
}

#[test]
fn a_failing_seed_fails_the_same_way_under_the_debugger() {
    let program = bare_program("gdb-failing.c", MESSAGE_PASSING);
    let seeds = failing_seeds(&program, 100, &["--harts", "2"]);
    assert!(!seeds.is_empty());
    for seed in seeds.iter().take(3) {
        let commands = "break report\ncontinue\nprint round == rounds_heard\nprint message[round]\n\
            thread 2\nprint message[rounds_heard]\nthread 1\nprint $fa0\nprint/x $misa\ninfo threads\nmonitor buffers\n\
            watch failed_round\ncontinue\nstepi\nfinish\ncontinue";
        let expected = [
            "Thread 1 hit Breakpoint 1, report",
            "$1 = 1",
            "$3 = 42",
            "2.5",
            "0x800000000034112f",
            "hart 1",
            "Old value = -1",
            "exited with code 07",
        ];
        debug_unchanged(
            &[&program, "--harts", "2", "--seed", &seed.to_string()],
            commands,
            &expected,
        );
    }
}

#[test]
fn no_hart_slips_past_a_breakpoint_or_a_watchpoint() {
    let source = "long count, arrived; __attribute__((noipa)) void visit(void) { __atomic_fetch_add(&count, 1, 0); }
        int hart_main(long hart) { for (int i = 0; i < 10; i++) visit(); __atomic_fetch_add(&arrived, 1, 5);
        while (__atomic_load_n(&arrived, 5) < 4) {} return 0; }";
    let program = bare_program("gdb-visits.c", source);
    for (seed, point) in [
        ("0", "break visit"),
        ("1", "hbreak visit"),
        ("2", "awatch count"),
    ] {
        let commands = format!("{point}\nignore 1 1000\ncontinue\ninfo breakpoints");
        let expected = ["exited normally", "already hit 40 times"];
        debug_unchanged(
            &[&program, "--harts", "4", "--seed", seed],
            &commands,
            &expected,
        );
    }
}

#[test]
fn an_unhandled_trap_stops_at_its_instruction() {
    let program = bare_program(
        "gdb-trap.c",
        "int hart_main(long hart) {\n  return hart ? *(volatile int *)64 : ({ for (;;) {} 0; });\n}",
    );
    let expected = [
        "Thread 2 received signal SIGABRT",
        "gdb-trap.c:2",
        "load access fault",
        "terminated with signal",
    ];
    debug_unchanged(
        &[&program, "--harts", "2", "--seed", "0"],
        "continue\nmonitor where\ncontinue",
        &expected,
    );
}

#[test]
fn linux_programs_can_be_debugged_wherever_they_are_loaded() {
    let source = scratch("gdb-threads.c");
    std::fs::write(&source, THREADS).unwrap();
    for linkage in ["-static", "-pie"] {
        let name = format!("gdb-threads{linkage}");
        let program = compile(
            "riscv64-linux-gnu-gcc",
            &name,
            &["-O1", "-g", "-pthread", linkage, &source],
        );
        let commands = "break main\ncontinue\nnext\nbreak add if amount == 5\ncontinue\nbacktrace\nfinish\ndelete\n\
            continue\nprint total\nbacktrace\ncontinue";
        let expected = [
            "Breakpoint 1, main",
            "add (amount=",
            "in work",
            "SIGABRT",
            "= 45",
            "abort",
            "in main",
            "terminated with signal SIGABRT",
        ];
        debug_unchanged(
            &[&program, "-L", SYSROOT, "--seed", "3"],
            commands,
            &expected,
        );
    }
}

#[test]
fn a_breakpoint_stops_a_child_and_shows_its_own_memory() {
    let source = "#include <sys/wait.h>
        #include <unistd.h>
        volatile int owner;
        __attribute__((noipa)) void arrive(void) {}
        int main(void) { owner = fork() ? 1 : 2; wait(0); arrive(); }";
    let program = common::linux_program("gdb-fork", source);
    let commands =
        "break arrive\ncontinue\nprint owner\ninfo threads\ncontinue\nprint owner\ncontinue";
    let expected = ["= 2", "process 1001", "= 1", "exited normally"];
    debug_unchanged(&[&program, "--seed", "3"], commands, &expected);
}

#[test]
fn writes_take_effect_and_the_run_goes_on_after_gdb_leaves() {
    let source = "volatile int base = 1; __attribute__((noipa)) int sum(int a, double b) { return base + a + b; }
        int hart_main(long hart) { return sum(2, 3); }";
    let program = bare_program("gdb-writes.c", source);
    let commands = "break *sum\ncontinue\ndelete\nprint sum(1, 1) + 70\nset var base = 10\nset $a0 = 20\nset var b = 30";
    let (transcript, ran) = debug(&[&program], commands);
    assert!(transcript.contains("= 73"), "{transcript}");
    ran.exits(60);
    debug(&[&program], "stepi\nkill").1.exits(130);
}

#[test]
fn ctrl_c_stops_a_busy_guest() {
    let program = bare_program(
        "gdb-busy.c",
        "volatile long n; int hart_main(long hart) { for (;;) n++; }",
    );
    let debuggee = Debuggee::start(&[&program]);
    drop(TcpStream::connect(&debuggee.address).unwrap());
    let mut stream = TcpStream::connect(&debuggee.address).unwrap();
    stream.write_all(b"$vCont;c#a8\x03").unwrap();
    let mut reply = Vec::new();
    BufReader::new(&stream)
        .read_until(b'#', &mut reply)
        .unwrap();
    assert!(reply.starts_with(b"+$T02thread:"), "{reply:?}");
    stream.write_all(b"+$k#6b").unwrap();
    debuggee.end().exits(130);
}

#[test]
fn a_port_in_use_is_one_clear_error() {
    let program = bare_program("gdb-port.c", "int hart_main(long hart) { return 0; }");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let ran = emu(&[
        &program,
        "--gdb",
        &taken.local_addr().unwrap().port().to_string(),
    ])
    .exits(125);
    assert!(ran.stderr.contains("cannot listen for GDB"), "{ran:?}");
}
