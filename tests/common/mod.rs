//! What the suites share: running the binary, and building guests with Debian's cross compilers.
#![allow(dead_code, reason = "each suite uses its own part of this")]

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub const EMULATOR: &str = env!("CARGO_BIN_EXE_rvwmo-emu");

/// A finished command.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(
            self.code, code,
            "stdout:\n{}\nstderr:\n{}",
            self.stdout, self.stderr
        );
        self
    }
}

/// Runs a command to its end. A tool that is missing fails the test.
#[track_caller]
pub fn finish(command: &mut Command) -> Ran {
    let output = (command.output()).unwrap_or_else(|error| {
        panic!("cannot run {command:?}: {error}; `make deps` installs the tools")
    });
    Ran {
        code: output.status.code().unwrap_or(-1),
        stdout: String::from_utf8_lossy(&output.stdout).into(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

/// The emulator, with no input, and with the files of its replay commands kept out of `$HOME`.
pub fn emulator() -> Command {
    let mut command = Command::new(EMULATOR);
    command
        .stdin(Stdio::null())
        .env("XDG_CACHE_HOME", scratch("cache"));
    command
}

#[track_caller]
pub fn emu(arguments: &[&str]) -> Ran {
    finish(emulator().args(arguments))
}

/// Runs a command line as a user's shell would, with the emulator on PATH.
#[track_caller]
pub fn shell(script: &str) -> Ran {
    let folder = Path::new(EMULATOR).parent().unwrap().display();
    let path = format!("{folder}:{}", std::env::var("PATH").unwrap());
    let mut command = Command::new("sh");
    command.args(["-c", script]).stdin(Stdio::null());
    finish(
        command
            .env("PATH", path)
            .env("XDG_CACHE_HOME", scratch("cache")),
    )
}

/// The seeds among `0..runs` that fail.
#[track_caller]
pub fn failing_seeds(program: &str, runs: u64, options: &[&str]) -> Vec<u64> {
    let runs = runs.to_string();
    let ran = emu(&[
        &["stress", program, "--json", "--keep-going", "--runs", &runs],
        options,
    ]
    .concat());
    let failures = ran.json()["failures"].as_array().unwrap().clone();
    failures
        .iter()
        .map(|f| f["seed"].as_u64().unwrap())
        .collect()
}

/// A path within the project.
pub fn project(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// A path for a test's own file.
pub fn scratch(name: &str) -> String {
    format!("{}/{name}", env!("CARGO_TARGET_TMPDIR"))
}

/// Builds one of the Makefile's guests, named as under `build/`, and returns its path.
#[track_caller]
pub fn make(guest: &str) -> String {
    let (build, target) = (scratch("build"), scratch(&format!("build/{guest}")));
    let lock = format!("{}.lock", scratch(&guest.replace('/', "-")));
    let build = format!("BUILD={build}");
    let make = [&lock, "make", "-s", "-C", &project(""), &build, &target];
    finish(Command::new("flock").args(make).env_remove("MAKEFLAGS")).exits(0);
    target
}

/// Debian 13's libraries, for `-L`. Its glibc 2.41 has none of the faults of Debian 12's.
#[track_caller]
pub fn debian_13() -> String {
    make("debian/glibc")
}

/// Compiles to the scratch file `name`, which is the caller's alone, and returns its path.
#[track_caller]
pub fn compile(compiler: &str, name: &str, arguments: &[impl AsRef<OsStr>]) -> String {
    let output = scratch(name);
    finish(Command::new(compiler).args(arguments).args(["-o", &output])).exits(0);
    output
}

/// Saves C source as the scratch file `name.c`, and builds it as a static Linux program.
#[track_caller]
pub fn linux_program(name: &str, source: &str) -> String {
    let file = PathBuf::from(scratch(&format!("{name}.c")));
    std::fs::write(&file, source).unwrap();
    let flags = ["-O2", "-g", "-static", "-pthread", file.to_str().unwrap()];
    compile("riscv64-linux-gnu-gcc", name, &flags)
}

/// Saves source as the scratch file `name`, and builds it on the bare-metal start-up code.
#[track_caller]
pub fn bare_program(name: &str, source: &str) -> String {
    let file = scratch(name);
    std::fs::write(&file, source).unwrap();
    let (script, start) = (
        project("programs/bare/link.ld"),
        project("programs/bare/start.S"),
    );
    let flags = "-O2 -g -march=rv64gc -mabi=lp64d -mcmodel=medany -ffreestanding -nostdlib -Wl,--no-warn-rwx-segments,--no-relax -T";
    let arguments: Vec<&str> = flags.split(' ').chain([&*script, &start, &file]).collect();
    compile(
        "riscv64-unknown-elf-gcc",
        &format!("{name}.elf"),
        &arguments,
    )
}

/// The names of the examples in `programs/gallery`.
pub fn gallery() -> Vec<String> {
    let files = std::fs::read_dir(project("programs/gallery")).unwrap();
    let sources = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|e| e == "c" || e == "cpp"));
    let mut names: Vec<String> = sources
        .map(|path| path.file_stem().unwrap().to_str().unwrap().into())
        .collect();
    names.sort();
    assert!(names.len() >= 15);
    names
}
