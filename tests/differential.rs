//! Random instruction sequences must leave the same registers, flags and memory here as under
//! qemu-riscv64.

mod common;
mod sequences;

use std::process::Command;

use sequences::{Program, STATE_SIZE};

/// Options of `exec`, and whether a second thread runs the sequences. Their data is then shared,
/// so they go through the ordering engine.
const RUNS: [(&[&str], bool); 5] = [
    (&["--model", "sc"], false),
    (&["--model", "rvwmo"], false),
    // Under an observer, no instruction takes the fast interpreter.
    (&["--check"], false),
    (&["--model", "sc"], true),
    (&["--model", "rvwmo"], true),
];

fn output_of(command: &mut Command) -> Vec<u8> {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{command:?}: {}\n{errors}",
        output.status
    );
    output.stdout
}

/// The program stays among the scratch files, so that a failing command can be run again.
fn build(name: &str, program: &Program) -> String {
    let source = common::scratch(&format!("{name}.s"));
    std::fs::write(&source, &program.source).unwrap();
    let flags = "-march=rv64gc_zba_zbb_zbs -mno-relax -nostdlib -static";
    let arguments: Vec<&str> = flags.split(' ').chain([&*source]).collect();
    common::compile("riscv64-linux-gnu-gcc", name, &arguments)
}

fn assert_same_states(program: &Program, expected: &[u8], command: &mut Command) {
    let actual = output_of(command);
    let word = |bytes: &[u8]| u64::from_le_bytes(bytes.try_into().unwrap());
    let pairs = expected.chunks_exact(8).zip(actual.chunks_exact(8));
    for (offset, (expected, actual)) in (0..).step_by(8).zip(pairs) {
        assert!(
            expected == actual,
            "{command:?}\n{} is {:#018x}, but {:#018x} under qemu, after\n{}",
            sequences::describe(offset % STATE_SIZE),
            word(actual),
            word(expected),
            program.sequences[offset / STATE_SIZE],
        );
    }
    assert_eq!(actual.len(), expected.len(), "{command:?}");
}

fn agrees_with_qemu(name: &str, seed: u64, program: &Program) {
    let elf = build(&format!("differential-{name}-{seed}"), program);
    let expected = output_of(Command::new("qemu-riscv64").arg(&elf));
    assert_eq!(expected.len(), program.sequences.len() * STATE_SIZE);
    for (options, threaded) in RUNS {
        let mut command = common::emulator();
        command
            .args(["exec", "--seed", &seed.to_string()])
            .args(options);
        command.arg(&elf).args(threaded.then_some("threaded"));
        assert_same_states(program, &expected, &mut command);
    }
}

#[test]
fn each_instruction_agrees_with_qemu() {
    for seed in 0..2 {
        agrees_with_qemu("each", seed, &sequences::every_form(seed));
    }
}

#[test]
fn each_common_pair_agrees_with_qemu() {
    agrees_with_qemu("pairs", 0, &sequences::every_pair(0));
}

#[test]
fn mixed_sequences_agree_with_qemu() {
    for seed in 0..4 {
        agrees_with_qemu("mixed", seed, &sequences::mixed(seed, 400));
    }
}
