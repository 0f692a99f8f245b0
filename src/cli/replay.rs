//! The command that repeats a run.
//!
//! A Linux guest's environment and input are part of its run, but are long and may hold secrets.
//! They go into files that only the user can read, and the command names those.

use super::guest::GuestArgs;
use crate::machine::ClockRate;
use crate::run::{Guest, Kind};
use crate::{bare, linux};
use clap::ValueEnum;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Everything of the command but its name and seed.
#[derive(Clone)]
pub struct Replay {
    program: String,
    options: Vec<String>,
    arguments: Vec<String>,
}

impl Replay {
    pub fn new(args: &GuestArgs, guest: &Guest) -> Self {
        let mut replay = Self::of_program(guest);
        replay.add_machine(args, guest);
        match &guest.kind {
            Kind::Bare(options) => replay.add_board(args, options),
            Kind::Linux(options) => replay.add_process(args, guest.elf.path(), options),
        }
        replay
    }

    /// For a run that `explain --save` has put in a file, with all else that decides it.
    pub fn of_file(file: &Path, args: &GuestArgs, guest: &Guest) -> Self {
        let mut replay = Self::of_program(guest);
        replay.add_directory(args);
        replay.value("--replay", Some(file));
        replay.add_fences(args);
        replay
    }

    /// Adds an option that only some commands take.
    pub fn with(&self, name: &str, value: Option<impl AsRef<OsStr>>) -> Self {
        let mut replay = self.clone();
        replay.value(name, value);
        replay
    }

    pub fn with_flag(mut self, name: &str) -> Self {
        self.flag(name, true);
        self
    }

    fn of_program(guest: &Guest) -> Self {
        let path = guest.elf.path();
        let program = match path.as_os_str().as_bytes().starts_with(b"-") {
            true => quote(PathBuf::from(".").join(path).as_os_str()),
            false => quote(path.as_os_str()),
        };
        Self {
            program: match &guest.kind {
                Kind::Bare(options) if options.is_bios => format!("--bios {program}"),
                _ => program,
            },
            options: Vec::new(),
            arguments: Vec::new(),
        }
    }

    /// The shell command for `rvwmo-emu run`, or for another command, with this seed.
    pub fn command(&self, name: &str, seed: u64) -> String {
        let start = [
            "rvwmo-emu",
            name,
            &self.program,
            "--seed",
            &seed.to_string(),
        ]
        .join(" ");
        let words = self.options.iter().chain(&self.arguments);
        words.fold(start, |command, word| command + " " + word)
    }

    fn add_machine(&mut self, args: &GuestArgs, guest: &Guest) {
        let model = args.model.model.and_then(|model| model.to_possible_value());
        self.value("--harts", args.harts.map(|harts| harts.to_string()));
        self.value("--model", model.as_ref().map(|model| model.get_name()));
        self.flag("--nmca-no-rule3", args.model.nmca_no_rule3);
        self.flag("--nmca-amo-bypass", args.model.nmca_amo_bypass);
        self.flag("--check", args.model.check);
        self.flag("--strict", args.strict);
        self.flag("--coherent-fetch", args.coherent_fetch);
        self.add_fences(args);
        self.value("--isa", args.isa.map(|isa| isa.to_string()));
        self.value("--vlen", args.vlen.map(|bits| bits.to_string()));
        self.value(
            "--memory",
            args.memory.map(|bytes| match bytes.trailing_zeros() {
                20.. => format!("{}M", bytes >> 20),
                _ => format!("{bytes}B"),
            }),
        );
        self.value(
            "--max-steps",
            guest.settings.max_steps.map(|steps| steps.to_string()),
        );
        let rate = guest
            .settings
            .clock_rate
            .filter(|&it| it != ClockRate::NORMAL);
        self.value("--clock-rate", rate.map(|it| it.to_string()));
        self.value("--start-at", guest.cues.start_at.as_ref());
        for (name, cues) in [
            ("--pass-on", &guest.cues.pass_on),
            ("--fail-on", &guest.cues.fail_on),
        ] {
            cues.iter().for_each(|cue| self.value(name, Some(cue)));
        }
        self.value("--cut", guest.settings.cut.map(|steps| steps.to_string()));
        self.value(
            "--timeout",
            args.timeout.map(|time| time.as_secs_f64().to_string()),
        );
    }

    fn add_fences(&mut self, args: &GuestArgs) {
        for fence in &args.fence {
            self.value("--fence", Some(fence.to_string()));
        }
        for place in &args.weaken {
            self.value("--weaken", Some(place.to_string()));
        }
    }

    fn add_directory(&mut self, args: &GuestArgs) {
        let here = args
            .directory
            .as_ref()
            .and_then(|_| std::env::current_dir().ok());
        self.value("-C", here);
    }

    fn add_board(&mut self, args: &GuestArgs, options: &bare::Options) {
        self.add_directory(args);
        for image in &options.images {
            self.value("--load", Some(image.written()));
        }
        self.value("--kernel", options.kernel.as_ref());
        self.value("--initrd", options.initrd.as_ref());
        self.value("--append", options.append.as_ref());
        self.value("--dtb", options.dtb.as_ref());
        for drive in &options.drives {
            self.value("--drive", Some(drive.written()));
        }
        for file in &options.symbols {
            self.value("--symbols", Some(file.written()));
        }
        for pattern in &options.search_in {
            self.value("--search-in", Some(pattern));
        }
        let keys = options.keyboard.as_ref().map(|it| it.arrivals());
        match keys.filter(|it| !it.is_empty()) {
            Some(keys) => self.pin(
                "--keys",
                "keys",
                serde_json::json!(keys).to_string().as_bytes(),
            ),
            // A kernel would otherwise wait for a key where it has deadlocked.
            None if args.stdin.is_none() && (options.is_bios || !options.drives.is_empty()) => {
                self.value("--stdin", Some("/dev/null"));
            }
            None => {}
        }
        self.value("--stdin", args.stdin.as_ref());
    }

    fn add_process(&mut self, args: &GuestArgs, program: &Path, options: &linux::Options) {
        self.value("-C", Some(&options.directory));
        self.value("-L", options.sysroot.as_ref());
        let argv0 = options.arguments.first();
        self.value("--argv0", argv0.filter(|&it| it != program));
        self.value(
            "--stack-size",
            options.stack_size.map(|it| format!("{it}B")),
        );
        self.value("--uname", options.release.as_ref());
        for pattern in &options.trust {
            self.value("--trust", Some(pattern));
        }
        self.flag("--overlay", options.overlay);
        let entries = options.environment.iter();
        let environment: Vec<u8> = entries
            .flat_map(|entry| entry.as_bytes().iter().copied().chain([0]))
            .collect();
        self.pin("--env-file", "env", &environment);
        let input = options.input.kept();
        match &args.stdin {
            Some(path) => self.value("--stdin", Some(path)),
            None if !input.is_empty() || options.input.is_spent() => {
                self.pin("--stdin", "in", &input)
            }
            None => {}
        }
        if let [_, arguments @ ..] = &options.arguments[..]
            && !arguments.is_empty()
        {
            self.arguments.push("--".into());
            self.arguments
                .extend(arguments.iter().map(|argument| quote(argument)));
        }
    }

    fn flag(&mut self, name: &str, set: bool) {
        self.options.extend(set.then(|| name.to_owned()));
    }

    fn value(&mut self, name: &str, value: Option<impl AsRef<OsStr>>) {
        if let Some(value) = value {
            let joint = if value.as_ref().as_bytes().starts_with(b"-") {
                '='
            } else {
                ' '
            };
            self.options
                .push(format!("{name}{joint}{}", quote(value.as_ref())));
        }
    }

    fn pin(&mut self, name: &str, extension: &str, contents: &[u8]) {
        let saved = match contents {
            [] => Ok("/dev/null".into()),
            _ => super::cache::save(extension.as_ref(), contents, 0o600),
        };
        match saved {
            Ok(path) => self.value(name, Some(path)),
            Err(error) => super::output::note(format_args!(
                "the replay command lacks its {name}, which could not be saved: {error}"
            )),
        }
    }
}

/// One word of a POSIX shell. Bytes that are not printable text come from `printf`.
pub fn quote(word: &OsStr) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || "+,-./:=@_".contains(c);
    let mut quoted = String::new();
    for chunk in word.as_bytes().utf8_chunks() {
        let is_odd = |c: char| crate::text::is_unprintable(c) && c != '\n';
        for piece in chunk.valid().split_inclusive(is_odd) {
            let text = piece.trim_end_matches(is_odd);
            match text.chars().all(plain) {
                true => quoted += text,
                false => quoted += &format!("'{}'", text.replace('\'', r"'\''")),
            }
            quoted += &octal(&piece.as_bytes()[text.len()..]);
        }
        quoted += &octal(chunk.invalid());
    }
    if quoted.is_empty() {
        "''".into()
    } else {
        quoted
    }
}

fn octal(bytes: &[u8]) -> String {
    bytes
        .iter()
        .map(|byte| format!("\"$(printf '\\{byte:03o}')\""))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shell_reads_any_word_back() {
        let words: [&[u8]; 6] = [
            b"",
            b"plain.c",
            b"it's $(x) `y` \"z\" \\",
            b"a\nb\n",
            b"\x1b[2J\t",
            b"\xff\xc3\xa9;",
        ];
        for word in words {
            let script = format!("printf %s {}", quote(OsStr::from_bytes(word)));
            let output = std::process::Command::new("sh")
                .args(["-c", &script])
                .output()
                .unwrap();
            assert_eq!(output.stdout, word, "{script}");
        }
    }
}
