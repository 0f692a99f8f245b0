//! Sets of extensions, and the ISA strings that name them.

use std::fmt;
use std::str::FromStr;

macro_rules! extensions {
    ($($name:ident)*) => {
        /// An extension that we implement.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Extension {
            $($name,)*
        }

        impl Extension {
            /// Every extension, in the order that an ISA string lists them.
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            /// The name as the manual spells it.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }
        }
    };
}

extensions!(I M A F D C Zicond Zicsr Zifencei Zihintpause Zabha Zawrs Zba Zbb Zbs Sstc Svadu);

impl fmt::Display for Extension {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Names that an ISA string may hold for a part of one of our extensions.
const PARTS: [(&str, Extension); 7] = [
    ("zmmul", Extension::M),
    ("zaamo", Extension::A),
    ("zalrsc", Extension::A),
    ("zca", Extension::C),
    ("zcd", Extension::C),
    ("zicntr", Extension::Zicsr),
    ("zihpm", Extension::Zicsr),
];

/// The extensions that a hart has.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Isa(u64);

/// Why an ISA string was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IsaError {
    #[error("an ISA string starts with rv64i or rv64g, as in rv64gc_zba")]
    Base,
    #[error("only RV64 is supported")]
    Width,
    #[error("extension {0:?} is not supported; the fullest ISA is {all}", all = Isa::ALL)]
    Unsupported(String),
    #[error("Ztso is a memory model; select it with --model tso")]
    Ztso,
    #[error("extension {0} needs {1}")]
    Needs(&'static str, Extension),
}

impl Isa {
    /// Everything that we implement.
    pub const ALL: Self = Self((1 << Extension::ALL.len()) - 1);
    /// [`Isa::ALL`], and private encodings for herd's `lw.aq`, `sw.rl` and their like.
    pub const LITMUS: Self = Self(Self::ALL.0 | Self::ANNOTATIONS);

    const ANNOTATIONS: u64 = 1 << 63;
    /// Machine mode needs Zicsr, and `rv64imac` has long meant a core with `fence.i`.
    const BASE: Self = Self(0).with(&[Extension::I, Extension::Zicsr, Extension::Zifencei]);

    #[inline]
    pub const fn has(self, extension: Extension) -> bool {
        self.0 >> extension as u32 & 1 != 0
    }

    pub(super) const fn annotates_plain_accesses(self) -> bool {
        self.0 & Self::ANNOTATIONS != 0
    }

    const fn with(self, extensions: &[Extension]) -> Self {
        match extensions {
            [] => self,
            [first, rest @ ..] => Self(self.0 | 1 << *first as u32).with(rest),
        }
    }
}

impl Default for Isa {
    fn default() -> Self {
        Self::ALL
    }
}

/// Drops a leading version number such as `2` or `2p1`.
fn skip_version(text: &str) -> &str {
    let is_digit = |c: char| c.is_ascii_digit();
    let rest = text.trim_start_matches(is_digit);
    match rest.strip_prefix('p') {
        Some(minor) if rest.len() < text.len() && minor.starts_with(is_digit) => {
            minor.trim_start_matches(is_digit)
        }
        _ => rest,
    }
}

/// Splits what follows `rv64` into names, without their versions.
fn names(text: &str) -> Vec<&str> {
    let mut names = Vec::new();
    for mut rest in text.split('_') {
        while let Some(first) = rest.chars().next() {
            let length = if matches!(first, 'z' | 's' | 'x') {
                let mut starts = rest.match_indices(|c: char| c.is_ascii_digit());
                let version = starts.find(|&(at, _)| skip_version(&rest[at..]).is_empty());
                version.map_or(rest.len(), |(at, _)| at)
            } else {
                first.len_utf8()
            };
            names.push(&rest[..length]);
            rest = skip_version(&rest[length..]);
        }
    }
    names
}

impl FromStr for Isa {
    type Err = IsaError;

    /// Reads a string as `-march` takes it, in any letter case. Versions are ignored.
    fn from_str(text: &str) -> Result<Self, IsaError> {
        use Extension::*;

        let text = text.trim().to_ascii_lowercase();
        let names = match text.strip_prefix("rv64") {
            Some(rest) if rest.starts_with(['i', 'g']) => names(rest),
            _ if text.starts_with("rv32") || text.starts_with("rv128") => {
                return Err(IsaError::Width);
            }
            _ => return Err(IsaError::Base),
        };
        let mut isa = Self::BASE;
        let mut needs = Vec::new();
        for name in names {
            let mut known = Extension::ALL.iter();
            match (name, known.find(|e| e.name().eq_ignore_ascii_case(name))) {
                ("g", _) => isa = isa.with(&[M, A, F, D]),
                ("b", _) => isa = isa.with(&[Zba, Zbb, Zbs]),
                ("d", _) => isa = isa.with(&[F, D]),
                ("ztso", _) => return Err(IsaError::Ztso),
                (_, Some(&extension)) => isa = isa.with(&[extension]),
                (_, None) => match PARTS.iter().find(|(part, _)| *part == name) {
                    Some(&part) => needs.push(part),
                    None => return Err(IsaError::Unsupported(name.to_owned())),
                },
            }
        }
        needs.extend(isa.has(Zabha).then_some(("zabha", A)));
        match needs.iter().find(|(_, whole)| !isa.has(*whole)) {
            Some(&(part, whole)) => Err(IsaError::Needs(part, whole)),
            None => Ok(isa),
        }
    }
}

impl fmt::Display for Isa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::from("rv64");
        for extension in Extension::ALL.iter().filter(|e| self.has(**e)) {
            if extension.name().len() > 1 {
                text.push('_');
            }
            text += &extension.name().to_ascii_lowercase();
        }
        f.pad(&text)
    }
}

impl fmt::Debug for Isa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
