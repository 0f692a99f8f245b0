//! The command line. It parses arguments and prints; the work is done elsewhere.

mod audit;
mod board;
mod cache;
mod demo;
mod explain;
mod files;
mod guest;
mod inspect;
mod interrupt;
mod litmus;
mod litmus_programs;
mod output;
mod qemu;
mod replay;
mod run;
mod stress;
mod suite;
mod terminal;
mod test;
mod values;
mod watch;

use clap::{CommandFactory, FromArgMatches, Parser};
use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

/// The exit code of our own errors.
const ERROR_EXIT: u8 = 125;

/// The exit code of a process that SIGPIPE ended.
const CLOSED_PIPE_EXIT: u8 = 128 + 13;

/// An exit code, or why we could not do the job.
type Exit = Result<u8, Box<dyn std::error::Error>>;

/// Run RISC-V programs on memory that reorders accesses as RVWMO permits
#[derive(Debug, Parser)]
#[command(
    name = "rvwmo-emu",
    version,
    arg_required_else_help = true,
    max_term_width = 120,
    override_usage = "rvwmo-emu PROG [OPTIONS] [-- GUEST_ARGUMENTS]\n       rvwmo-emu COMMAND ...",
    after_help = "Examples:
  rvwmo-emu demo                      see a missing fence fail, with no file needed
  rvwmo-emu stress ./queue            look for a seed that breaks a program
  rvwmo-emu test ./tests --time 5m    search each test of a test binary
  rvwmo-emu explain ./queue --seed 7  name the lines, and the fence that mends them
  rvwmo-emu ./queue --seed 7          replay that run"
)]
enum Command {
    Run(run::RunArgs),
    Exec(run::ExecArgs),
    Stress(stress::Args),
    Test(test::Args),
    Explain(explain::Args),
    Audit(audit::Args),
    Litmus(litmus::Args),
    Suite(suite::Args),
    /// Take qemu-riscv64's own command line and environment, as a link of that name does
    #[command(override_help = qemu::HELP)]
    Qemu,
    Demo(demo::Args),
    /// Print a completion script for a shell
    #[command(
        after_help = "Example:\n  rvwmo-emu completions bash > ~/.local/share/bash-completion/completions/rvwmo-emu"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("RVWMO_EMU_LOG", "warn"))
        .format(output::log_line)
        .init();
    let mut arguments: Vec<_> = std::env::args_os().collect();
    let as_qemu = qemu::request(&arguments);
    let is_exec = as_qemu.is_none() && arguments.get(1).is_some_and(|it| it == "exec");
    match as_qemu {
        None => {}
        Some(Ok(qemu::Request::Exec(words))) => drop(arguments.splice(1.., words)),
        Some(Ok(qemu::Request::Print(text))) => {
            let printed = io::Write::write_all(&mut io::stdout(), text.as_bytes());
            return printed.map_or(CLOSED_PIPE_EXIT, |()| 0).into();
        }
        Some(Err(why)) => values::bad_usage(&why),
    }
    let arguments = with_command(arguments);
    let matches = Command::command()
        .try_get_matches_from(&arguments)
        .unwrap_or_else(|error| {
            let is_unknown = error.kind() == clap::error::ErrorKind::UnknownArgument;
            match qemu::hint(&arguments).filter(|_| is_exec && is_unknown) {
                Some(hint) => values::bad_usage(&hint),
                None => error.exit(),
            }
        });
    let command = Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if let Some(Err(error)) = matches
        .subcommand()
        .map(|(_, own)| files::protect_inputs(own))
    {
        output::note(error);
        return ERROR_EXIT.into();
    }
    // A single run dies of a signal as the guest would, which is what a shell or test runner expects.
    if !matches!(command, Command::Run(_) | Command::Exec(_)) {
        interrupt::watch();
    }
    let result = match command {
        Command::Run(args) => run::run(args),
        Command::Exec(args) => run::exec(args),
        Command::Stress(args) => stress::run(args),
        Command::Test(args) => test::run(&args),
        Command::Qemu => unreachable!("its arguments have become those of exec"),
        Command::Explain(args) => explain::run(args),
        Command::Audit(args) => audit::run(&args),
        Command::Litmus(args) => litmus::run(&args),
        Command::Suite(args) => suite::run(&args),
        Command::Demo(args) => demo::run(&args),
        Command::Completions { shell } => completions(shell),
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        match error.downcast_ref::<io::Error>() {
            Some(error) if error.kind() == io::ErrorKind::BrokenPipe => return CLOSED_PIPE_EXIT,
            Some(error) => output::note(format_args!("cannot write to standard output: {error}")),
            None => output::note(error),
        }
        ERROR_EXIT
    }))
}

/// Makes `run` the command if the arguments name none, and tells `test` which are its own.
fn with_command(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let is_ours = |word: &str| {
        matches!(word, "help" | "-h" | "--help" | "-V" | "--version")
            || <Command as clap::Subcommand>::has_subcommand(word)
    };
    if arguments
        .get(1)
        .is_some_and(|first| !first.to_str().is_some_and(is_ours))
    {
        arguments.insert(1, "run".into());
    }
    if arguments.get(1).is_some_and(|it| it == "test") {
        let mut command = Command::command();
        command.build();
        if let Some(test) = command.find_subcommand("test") {
            let words = test::separate_guest_arguments(test, &arguments[2..]);
            arguments.splice(2.., words);
        }
    }
    arguments
}

fn completions(shell: clap_complete::Shell) -> Exit {
    // The generator panics if it cannot write, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "rvwmo-emu", &mut script);
    io::Write::write_all(&mut io::stdout(), &script)?;
    Ok(0)
}
