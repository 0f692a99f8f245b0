//! Everything that we parse. What is accepted is then used, as the command line would use it.

use super::runs::{self, LINUX_ORIGIN};
use crate::bare::RAM_BASE;
use crate::causality::Suppressions;
use crate::elf::{Elf, Image};
use crate::explain::Saved;
use crate::isa::assembler::assemble;
use crate::isa::{FenceSet, Inst, Isa, Op, decode, disassemble, encode, missing_extension};
use crate::litmus::{self, Mode, Options, Reference, Report, TestFile};
use crate::machine::Hooks;
use crate::run::{Guest, Runner};
use crate::rvwmo::Config;
use crate::source::Symbolizer;
use crate::text;
use sha2::{Digest, Sha256};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use tempfile::NamedTempFile;

fn saved(data: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = NamedTempFile::new().expect("there is a temporary folder");
    file.write_all(data.as_ref()).expect("the disk has room");
    file
}

/// The value, or else `None` once the error has been worded.
fn accepted<T>(result: Result<T, impl ToString>) -> Option<T> {
    let worded = result.inspect_err(|error| assert!(!error.to_string().is_empty()));
    worded.ok()
}

fn litmus_options(mode: Mode) -> Options {
    Options {
        annotations: Default::default(),
        config: Config {
            strict: true,
            ..Config::default()
        },
        mode,
        check: false,
        witness: true,
        max_steps: 200,
        unroll: 2,
        max_states: 200,
        reduce: true,
        timeout: None,
    }
}

/// Any source file can be parsed and patched at every line.
pub fn source(data: &[u8]) {
    crate::explain::probe::change_everywhere(&String::from_utf8_lossy(data));
}

/// A sample must obey the axioms, and reach no state that a whole search lacks.
pub fn litmus(data: &[u8]) {
    let Some(program) = accepted(litmus::load(saved(data).path(), Default::default())) else {
        return;
    };
    let run = |options: &Options| {
        let outcome = accepted(litmus::run(&program, options))?;
        let report = Report::new(&program, &outcome, options.mode);
        assert!(!report.to_string().is_empty() && report.json().is_object());
        if let Some(events) = &outcome.witness {
            litmus::graph(&program, events);
        }
        Some(outcome)
    };
    let mut options = litmus_options(Mode::Sample { seed: 0, runs: 4 });
    let Some(sampled) = run(&options) else {
        return;
    };
    options.check = true;
    litmus::run(&program, &options).expect("the sample obeys the axioms");
    if let Some(searched) = run(&litmus_options(Mode::Exhaustive))
        && searched.bounds.is_empty()
    {
        let mut states = sampled.states.keys();
        assert!(states.all(|state| searched.states.contains_key(state)));
    }
}

/// Reads a log, and compares it with the test that `tests/fuzz/seeds/herd.log` is about.
pub fn herd_log(data: &[u8]) {
    let Some(reference) = accepted(Reference::open(saved(data).path())) else {
        return;
    };
    let test = saved(
        "RISCV T\n{ int8_t y[2]; 0:x6=x; }\nP0;\nsw x6,0(x6);\nlocations [y; 0:x6;]\nexists x=1",
    );
    let program = litmus::load(test.path(), Default::default()).expect("the test is valid");
    let options = litmus_options(Mode::Exhaustive);
    let outcome = litmus::run(&program, &options).expect("the test runs");
    let file = TestFile {
        path: test.path().into(),
        relative: "T.litmus".into(),
    };
    accepted(reference.compare(&file, &program, &outcome, &options));
}

/// Each line is also tried as a pattern, which must match whatever stands for its stars.
pub fn suppressions(data: &[u8]) {
    accepted(Suppressions::read(saved(data).path()));
    let whole = String::from_utf8_lossy(data);
    for pattern in whole.lines() {
        assert!(text::matches(pattern, &pattern.replace('*', "é")));
        text::matches(pattern, &whole);
    }
}

/// Decoded text is clean, and reads the same when saved again as Windows would.
pub fn text(data: &[u8]) {
    let Some(clean) = text::decode(data) else {
        return;
    };
    assert!(!clean.contains(['\r', '\0', '\u{feff}', '\u{a0}']));
    let windows = format!("\u{feff}{clean}\n").replace('\n', "\r\n");
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(text::decode(&utf16), Some(clean + "\n"));
}

/// The whole input is also tried as the value of `--isa`.
pub fn assembler(data: &[u8]) {
    let source = String::from_utf8_lossy(data);
    let lines: Vec<_> = source.lines().collect();
    accepted(assemble(&lines, RAM_BASE, Isa::LITMUS));
    accepted(assemble(&lines, RAM_BASE, Isa::ALL));
    if let Some(isa) = accepted(source.parse::<Isa>()) {
        assert_eq!(isa.to_string().parse(), Ok(isa));
    }
}

/// Each instruction must survive encoding, and disassembly followed by assembly.
pub fn decoder(data: &[u8]) {
    for bits in data.as_chunks().0.iter().copied().map(u32::from_le_bytes) {
        let Some(inst) = decode(bits, Isa::LITMUS) else {
            missing_extension(bits, Isa::ALL);
            continue;
        };
        // A fence with reserved bits set loses them, and a plain `fence w,0` is spelt `pause`.
        let expanded = match inst == Inst::fence(FenceSet::W, FenceSet::empty()) {
            true => Some(Inst::new(Op::Pause)),
            false => Some(Inst { len: 4, ..inst }),
        };
        assert_eq!(decode(encode(&inst), Isa::LITMUS), expanded, "{bits:#x}");
        let line = disassemble(&inst, RAM_BASE);
        // herd has its own meaning for the mnemonics of Zalasr.
        let isa = if inst.op.is_zalasr() {
            Isa::ALL
        } else {
            Isa::LITMUS
        };
        let assembly = assemble(&[&line], RAM_BASE, isa).expect(&line);
        // A compressed form may read as another instruction that does the same, as `c.mv` does.
        if inst.len == 4 {
            assert_eq!(assembly.code, encode(&inst).to_le_bytes(), "{line}");
        }
    }
}

/// Asks the debug information about the first symbols, then boots the program and runs a little.
pub fn elf(data: &[u8]) {
    let parse = || accepted(Elf::parse(Path::new("fuzz"), data.into()));
    let Some(elf) = parse().map(Arc::new) else {
        return;
    };
    let symbolizer = Symbolizer::new(&[Image {
        elf: elf.clone(),
        bias: 0,
    }]);
    for symbol in elf.symbols().iter().take(16) {
        for address in [0, 6, 12, 24].map(|offset| symbol.address.wrapping_add(offset)) {
            symbolizer.variable(address);
            symbolizer.pointee(address);
            symbolizer.compiler(address);
            let returns = |at| (at & 0x70 != 0).then_some(address);
            symbolizer.backtrace(address, [0x1020; 32], returns);
        }
        if let Some(location) = symbolizer.site(symbol.address).location {
            symbolizer.addresses(&location.file, location.line);
        }
    }
    if let Some(guest) = parse().and_then(|elf| accepted(Guest::new(elf))) {
        accepted(guest.max_steps(200).memory(runs::MEMORY).run(0));
    }
}

/// Replays the file on a bare-metal and a Linux guest. `DIGEST` in it stands for their SHA-256.
pub fn replay(data: &[u8]) {
    let source = "la a0, 2f\n1: sw a0, 0(a0)\nlw a1, 4(a0)\nj 1b\n2: .dword 0";
    let guests = [RAM_BASE, LINUX_ORIGIN].map(|origin| runs::guest(source, origin));
    let digest = Sha256::digest(guests[0].elf.bytes());
    let digest: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
    let file = saved(String::from_utf8_lossy(data).replace("DIGEST", &digest));
    let Some(saved) = accepted(Saved::read(file.path())) else {
        return;
    };
    for mut guest in guests {
        if accepted(saved.apply(file.path(), &mut guest)).is_none() {
            continue;
        }
        let (guest, trial) = (guest.max_steps(200), saved.trial());
        let run = |mut runner: Runner| {
            let end = trial.run(&mut runner, &mut Hooks::default());
            runner.outcome(trial.seed, end)
        };
        accepted(Runner::new(&guest).and_then(run));
    }
}
