//! `rvwmo-emu demo`: message passing, assembled on the spot, without and with its fences.

use super::Exit;
use super::output::{self, BAD, GOOD, STRONG, counted};
use crate::bare::RAM_BASE;
use crate::elf::Elf;
use crate::event::Model;
use crate::isa::{Isa, assembler};
use crate::run::Guest;
use crate::stress::{Campaign, Report};
use std::error::Error;
use std::io::Write;

const RUNS: u64 = 10_000;

/// Each hart's part, side by side. The broken program leaves out the fences.
const PARTS: [(&str, &str); 5] = [
    ("li    t0, 42", "wait: lw    t0, 0(s1)   # flag"),
    ("sw    t0, 0(s0)   # data", "      beqz  t0, wait"),
    ("fence w, w", "      fence r, r"),
    ("li    t0, 1", "      lw    a0, 0(s0)   # data"),
    ("sw    t0, 0(s1)   # flag", ""),
];

const DATA: u64 = RAM_BASE + 0x1000;
const FLAG: u64 = DATA + 0x40;
const TOHOST: u64 = RAM_BASE + 0x2000;

/// See a missing fence fail and the fenced program hold, with no compiler or file needed
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  rvwmo-emu demo")]
pub struct Args {
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = super::values::number)]
    seed: u64,
}

pub fn run(args: &Args) -> Exit {
    let out = &mut output::report();
    let campaign = Campaign::new().first_seed(args.seed).runs(RUNS);
    let (broken, fenced) = (assemble(false)?, assemble(true)?);

    writeln!(
        out,
        "Hart 0 stores a message and raises a flag. Hart 1 waits for the flag and reads the message."
    )?;
    list(out, false)?;
    let weak = campaign.run(&broken)?;
    let in_order = campaign.run(&broken.model(Model::Sc))?;
    writeln!(
        out,
        "  With nothing reordered, as in QEMU and Spike: {}",
        verdict(&in_order)
    )?;
    writeln!(out, "  Under RVWMO: {}", verdict(&weak))?;

    writeln!(out, "\nA fence on each side mends it.")?;
    list(out, true)?;
    let mended = campaign.run(&fenced)?;
    writeln!(out, "  Under RVWMO: {}", verdict(&mended))?;
    writeln!(
        out,
        "\nNow try your own program: {STRONG}rvwmo-emu stress PROG{STRONG:#}"
    )?;
    let as_promised =
        !weak.failures.is_empty() && in_order.failures.is_empty() && mended.failures.is_empty();
    Ok(u8::from(!as_promised))
}

fn parts(fenced: bool) -> impl Iterator<Item = (&'static str, &'static str)> {
    PARTS
        .into_iter()
        .filter(move |(line, _)| fenced || !line.starts_with("fence"))
}

fn list(out: &mut impl Write, fenced: bool) -> std::io::Result<()> {
    writeln!(out, "\n    {STRONG}{:38}hart 1{STRONG:#}", "hart 0")?;
    for (left, right) in parts(fenced) {
        writeln!(out, "    {}", format!("{left:32}{right}").trim_end())?;
    }
    writeln!(out)
}

/// Hart 1 exits with the difference between 42 and what it read.
fn assemble(fenced: bool) -> Result<Guest, Box<dyn Error>> {
    let code = |line: &'static str| line.split('#').next().unwrap_or_default();
    let start = [
        format!("li s0, {DATA}"),
        format!("li s1, {FLAG}"),
        format!("li s2, {TOHOST}"),
    ];
    let mut lines: Vec<&str> = start.iter().map(String::as_str).collect();
    lines.push("bnez a0, reader");
    lines.extend(parts(fenced).map(|(writer, _)| code(writer)));
    lines.extend(["park: wfi", "j park", "reader:"]);
    lines.extend(parts(fenced).map(|(_, reader)| code(reader)));
    lines.extend([
        "xori a0, a0, 42",
        "slli a0, a0, 1",
        "ori a0, a0, 1",
        "sd a0, 0(s2)",
        "j park",
    ]);
    let mut program = assembler::assemble(&lines, RAM_BASE, Isa::ALL)?;
    program.labels.insert("tohost".into(), TOHOST);
    Ok(Guest::new(Elf::from_code(
        "demo",
        RAM_BASE,
        &program.code,
        &program.labels,
    ))?
    .harts(2))
}

fn verdict(report: &Report) -> String {
    match report.failures.first() {
        Some(failure) => {
            let (seed, read) = (failure.seed, failure.exit_code ^ 42);
            format!(
                "{BAD}seed {seed} fails{BAD:#}: hart 1 saw the flag, then read {read} instead of 42"
            )
        }
        None => format!(
            "{GOOD}no failure in {}{GOOD:#}",
            counted(report.runs, "run")
        ),
    }
}
