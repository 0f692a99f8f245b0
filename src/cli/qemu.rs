//! A drop-in for `qemu-riscv64`: turns its command line and environment into those of `exec`.

use crate::isa::{Extension, Isa};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const OPTIONS_VARIABLE: &str = "RVWMO_EMU_OPTIONS";

pub const HELP: &str = "\
usage: qemu-riscv64 [options] program [arguments...]
rvwmo-emu with QEMU's command line. Call it through a link of that name, or as `rvwmo-emu qemu`.

-L path        QEMU_LD_PREFIX   the sysroot; ignored if it is empty or missing
-cpu model     QEMU_CPU         a model and its properties, such as rv64,zbb=false (-cpu help lists them)
-E a=1,b=2     QEMU_SET_ENV     set variables in the guest's environment
-U a,b         QEMU_UNSET_ENV   remove some
-0 argv0       QEMU_ARGV0       the guest's argv[0]
-s size        QEMU_STACK_SIZE  the limit of the stack, in bytes or with k, M or G
-r release     QEMU_UNAME       the kernel's release
-g port        QEMU_GDB         wait for GDB on this loopback port
-strace        QEMU_STRACE      show each system call
-seed number   QEMU_RAND_SEED   the seed that decides the run
-version       QEMU_VERSION     print the version

Options that tune or log QEMU's own translator are accepted and do nothing.
RVWMO_EMU_OPTIONS holds any options of `rvwmo-emu exec`, quoted as for a shell.

Example:
  RVWMO_EMU_OPTIONS='--runs 100' qemu-riscv64 -L /usr/riscv64-linux-gnu ./queue --items 100
";

/// Each option with its variable, and whether it takes a value.
const OPTIONS: [(&str, &str, bool); 26] = [
    ("L", "QEMU_LD_PREFIX", true),
    ("cpu", "QEMU_CPU", true),
    ("E", "QEMU_SET_ENV", true),
    ("U", "QEMU_UNSET_ENV", true),
    ("0", "QEMU_ARGV0", true),
    ("s", "QEMU_STACK_SIZE", true),
    ("r", "QEMU_UNAME", true),
    ("g", "QEMU_GDB", true),
    ("strace", "QEMU_STRACE", false),
    ("seed", "QEMU_RAND_SEED", true),
    ("version", "QEMU_VERSION", false),
    ("h", "", false),
    ("help", "", false),
    ("B", "", true),
    ("R", "", true),
    ("t", "", true),
    ("d", "", true),
    ("dfilter", "", true),
    ("D", "", true),
    ("p", "", true),
    ("tb-size", "", true),
    ("trace", "", true),
    ("one-insn-per-tb", "", false),
    ("singlestep", "", false),
    ("perfmap", "", false),
    ("jitdump", "", false),
];

/// QEMU's models, each with as many of its extensions as we have. The empty one has them all.
const MODELS: [(&str, &str); 16] = [
    ("any", ""),
    ("max", ""),
    ("rv64", ""),
    ("rv64i", "rv64i"),
    ("rva22s64", "rva22u64"),
    ("rva22u64", "rva22u64"),
    ("rva23s64", "rva23u64"),
    ("rva23u64", "rva23u64"),
    ("shakti-c", "rv64gc"),
    ("sifive-e51", "rv64imac"),
    ("sifive-u54", "rv64gc"),
    ("thead-c906", "rv64gc"),
    ("tt-ascalon", "rva23u64_zvl256b"),
    ("veyron-v1", "rv64gcb"),
    ("xiangshan-nanhu", "rv64gcb"),
    ("x-rv128", "rv128"),
];

pub enum Request {
    /// The arguments of `exec`.
    Exec(Vec<OsString>),
    Print(String),
}

/// What the process's arguments ask of QEMU, if we were called in its place.
pub fn request(arguments: &[OsString]) -> Option<Result<Request, String>> {
    let name = Path::new(arguments.first()?).file_name()?.to_string_lossy();
    let is_binfmt = name.ends_with("-binfmt-P");
    let words = match arguments.get(1) {
        _ if name.starts_with("qemu-riscv64") || is_binfmt => &arguments[1..],
        Some(word) if word == "qemu" => &arguments[2..],
        _ => return None,
    };
    let mut words = words.to_vec();
    // With its flag P, binfmt_misc puts the guest's own argv[0] after its path.
    if (is_binfmt || preserves_argv0()) && words.len() > 1 {
        let argv0 = words.remove(1);
        words.splice(..0, ["-0".into(), argv0, "--".into()]);
    }
    Some(translate(&words, |name| std::env::var_os(name)))
}

/// Whether our own auxiliary vector has `AT_FLAGS_PRESERVE_ARGV0`.
fn preserves_argv0() -> bool {
    const AT_FLAGS: u64 = 8;
    let vector = std::fs::read("/proc/self/auxv").unwrap_or_default();
    let words: Vec<_> = vector
        .as_chunks()
        .0
        .iter()
        .map(|it| u64::from_ne_bytes(*it))
        .collect();
    words
        .as_chunks()
        .0
        .iter()
        .any(|&[key, value]| key == AT_FLAGS && value & 1 != 0)
}

/// Advice for a command line of `exec` that starts with options which only QEMU has.
pub fn hint(words: &[OsString]) -> Option<String> {
    let is_theirs = |word: &&OsString| {
        let name = word.to_str().and_then(|it| it.strip_prefix('-'));
        OPTIONS
            .iter()
            .any(|it| Some(it.0) == name && !["L", "E", "U", "0", "h"].contains(&it.0))
    };
    let flag = words.iter().find(is_theirs)?.display();
    Some(format!(
        "{flag} is QEMU's option: use `rvwmo-emu qemu`, or a link named qemu-riscv64"
    ))
}

fn translate(
    words: &[OsString],
    variable: impl Fn(&str) -> Option<OsString>,
) -> Result<Request, String> {
    let set = OPTIONS.iter().filter(|it| !it.1.is_empty());
    let mut options: Vec<_> = set.filter_map(|it| Some((it.0, variable(it.1)?))).collect();
    let mut words = words.iter().peekable();
    while let Some(word) = words.next_if(|it| it.as_bytes().starts_with(b"-")) {
        if word == "--" {
            break;
        }
        let word = word.to_string_lossy();
        let name = word[1..].strip_prefix('-').unwrap_or(&word[1..]);
        let unknown = || format!("unknown option {word}; ours go in {OPTIONS_VARIABLE}");
        let &(name, _, takes_value) = OPTIONS.iter().find(|it| it.0 == name).ok_or_else(unknown)?;
        let value = takes_value.then(|| words.next().ok_or(format!("{word} needs a value")));
        options.push((name, value.transpose()?.cloned().unwrap_or_default()));
    }
    let own = variable(OPTIONS_VARIABLE).unwrap_or_default();
    let own = shlex::bytes::split(own.as_bytes())
        .ok_or(format!("{OPTIONS_VARIABLE} has an open quote"))?;
    let mut exec: Vec<OsString> = vec!["exec".into(), "--as-qemu".into()];
    let mut environment: Vec<(&[u8], Option<&[u8]>)> = Vec::new();
    for (name, value) in &options {
        let mut give =
            |option: &str, value: &OsStr| exec.push([option.as_ref(), value].join("=".as_ref()));
        let text = value.to_string_lossy();
        match *name {
            "h" | "help" => return Ok(Request::Print(HELP.into())),
            "version" => return Ok(Request::Print(version())),
            "cpu" if text == "help" || text == "?" => return Ok(Request::Print(models())),
            "cpu" => exec.extend(cpu(&text)?.into_iter().map(OsString::from)),
            "L" if Path::new(value).is_dir() => give("--sysroot", value),
            "L" => give("--sysroot", "".as_ref()),
            "0" => give("--argv0", value),
            "r" => give("--uname", value),
            "g" => give("--gdb", value),
            "seed" => give("--seed", value),
            "s" => give("--stack-size", stack_size(&text)?.as_ref()),
            "strace" => exec.push("--strace".into()),
            "E" | "U" => {
                for entry in value
                    .as_bytes()
                    .split(|&it| it == b',')
                    .filter(|it| !it.is_empty())
                {
                    let key = entry.split(|&it| it == b'=').next().unwrap_or_default();
                    if (*name == "E") == (key == entry) {
                        return Err(format!("-E takes NAME=VALUE and -U takes NAME, not {text}"));
                    }
                    environment.retain(|it| it.0 != key);
                    environment.push((key, (*name == "E").then_some(entry)));
                }
            }
            _ => {}
        }
    }
    for (key, entry) in environment {
        let (option, value) = entry.map_or(("--unset=", key), |it| ("--env=", it));
        exec.push(OsStr::from_bytes(&[option.as_bytes(), value].concat()).into());
    }
    exec.extend(own.iter().map(|it| OsStr::from_bytes(it).into()));
    words.peek().ok_or("no program specified")?;
    exec.extend(["--".into()].into_iter().chain(words.cloned()));
    Ok(Request::Exec(exec))
}

/// Build scripts look for QEMU's own first words.
fn version() -> String {
    format!(
        "qemu-riscv64 version 10.0.0 (rvwmo-emu {})\n",
        env!("CARGO_PKG_VERSION")
    )
}

fn models() -> String {
    let usable = MODELS.iter().filter(|it| it.1 != "rv128");
    usable.fold("Available CPUs:\n".into(), |list, it| {
        list + "  " + it.0 + "\n"
    })
}

/// QEMU's bare number is in bytes, and ours in MiB.
fn stack_size(text: &str) -> Result<String, String> {
    let bytes = super::values::positive(text).or_else(|_| super::values::size(text));
    Ok(format!(
        "{}B",
        bytes.map_err(|why| format!("-s {text}: {why}"))?
    ))
}

/// Our options for `MODEL[,PROPERTY=VALUE]...`.
fn cpu(text: &str) -> Result<Vec<String>, String> {
    let lowered = text.to_ascii_lowercase();
    let mut parts = lowered.split(',');
    let model = parts.next().unwrap_or_default();
    let known = MODELS.iter().find(|it| it.0 == model);
    let (_, isa) = known.ok_or(format!("unknown CPU model {model}; -cpu help lists them"))?;
    let isa = if isa.is_empty() {
        Ok(Isa::ALL)
    } else {
        isa.parse()
    };
    let mut isa = isa.map_err(|why| format!("-cpu {text}: {why}"))?;
    let (mut options, mut vlen) = (Vec::new(), None);
    for property in parts {
        let (key, value) = property.split_once('=').unwrap_or((property, "on"));
        let (key, is_on) = (
            key.trim_start_matches("x-"),
            matches!(value, "on" | "true" | "yes" | "y"),
        );
        let keys = match key {
            "b" => vec!["zba", "zbb", "zbs"],
            "g" if is_on => vec!["m", "a", "f", "d"],
            _ => vec![key],
        };
        for &extension in Extension::ALL {
            if keys.contains(&&*extension.name().to_ascii_lowercase()) {
                isa = isa.switched(extension, is_on);
            }
        }
        match key {
            "ztso" if is_on => options.push("--model=tso".into()),
            "vlen" => vlen = Some(value.parse().unwrap_or(0)),
            _ => {}
        }
    }
    if let Some(bits) = vlen.filter(|_| isa.has(Extension::V)) {
        isa = (isa.with_vlen(bits)).map_err(|why| format!("-cpu {text}: {why}"))?;
    }
    options.push(format!("--isa={isa}"));
    Ok(options)
}

/// Ends us as the signal ended the guest. Returns if that signal cannot.
pub fn die_of(signal: u8) {
    // A core of the emulator would tell nobody anything.
    let none = rustix::process::Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    let _ = rustix::process::setrlimit(rustix::process::Resource::Core, none);
    let _ = signal_hook::low_level::emulate_default_handler(signal.into());
    let _ = signal_hook::low_level::raise(signal.into());
}

#[cfg(test)]
mod tests {
    use super::*;

    fn exec(line: &str, variables: &[(&str, &str)]) -> Result<String, String> {
        let words: Vec<OsString> = line.split(' ').map(OsString::from).collect();
        let variable = |name: &str| Some(variables.iter().find(|it| it.0 == name)?.1.into());
        match translate(&words, variable)? {
            Request::Exec(words) => Ok(words[2..].join(" ".as_ref()).to_string_lossy().into()),
            Request::Print(text) => Ok(text),
        }
    }

    #[test]
    fn the_last_change_to_a_variable_counts() {
        let variables = [
            ("QEMU_SET_ENV", "A=0,C=x=y"),
            (OPTIONS_VARIABLE, "--runs 5 --trust 'a b'"),
        ];
        assert_eq!(
            exec("-E A=1,B=2 -U B --d in_asm p -E", &variables).unwrap(),
            "--env=C=x=y --env=A=1 --unset=B --runs 5 --trust a b -- p -E"
        );
    }

    #[test]
    fn a_cpu_narrows_the_instruction_set() {
        let isa = |text| {
            cpu(text).unwrap()[0]["--isa=".len()..]
                .parse::<Isa>()
                .unwrap()
        };
        assert_eq!(isa("rv64,vlen=128"), Isa::ALL);
        assert_eq!(isa("max,vlen=512,v=true").vlen(), 512);
        assert_eq!(
            isa("sifive-u54,Zba=on,f=false"),
            "rv64imac_zba".parse().unwrap()
        );
    }

    #[test]
    fn mistakes_are_named() {
        for (line, why) in [
            ("-x p", "unknown option -x"),
            ("-L", "needs a value"),
            ("-strace", "no program"),
            ("-cpu m68k p", "unknown CPU"),
            ("-E A p", "NAME=VALUE"),
            ("-s big p", "-s big"),
        ] {
            assert!(exec(line, &[]).unwrap_err().contains(why), "{line}");
        }
    }
}
