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

extensions! {
    I M A F D C V
    Zicbom Zicbop Zicboz Zicond Zicsr Zifencei Zihintntl Zihintpause Zimop
    Zabha Zacas Zalasr Zawrs Zfa Zfhmin Zcb Zcmop Zba Zbb Zbs Zkt Zvbb Zvfhmin Zvkt
    Sstc Supm Svadu
}

impl Extension {
    /// The extension that this one builds on.
    const fn needs(self) -> Self {
        use Extension::*;
        match self {
            Zabha | Zacas => A,
            D | Zfa | Zfhmin => F,
            V => D,
            Zcb | Zcmop => C,
            Zvbb | Zvfhmin | Zvkt => V,
            _ => I,
        }
    }
}

impl fmt::Display for Extension {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Names that an ISA string may hold for a part or a property of one of our extensions.
const PARTS: [(&str, Extension); 6] = [
    (
        "ziccif ziccrse ziccamoa ziccamoc zicclsm zic64b za64rs za128rs",
        Extension::I,
    ),
    ("zmmul", Extension::M),
    ("zaamo zalrsc", Extension::A),
    ("zca zcd", Extension::C),
    ("zicntr zihpm", Extension::Zicsr),
    (
        "zve32x zve32f zve64x zve64f zve64d zvl32b zvl64b",
        Extension::V,
    ),
];

/// Each profile's mandatory extensions, as an ISA string that may name an earlier profile.
const PROFILES: [(&str, &str); 5] = [
    ("rvi20u64", "rv64i"),
    ("rva20u64", "rv64gc"),
    (
        "rva22u64",
        "rv64gcb_zicbom_zicbop_zicboz_zihintpause_zfhmin_zkt",
    ),
    (
        "rvb23u64",
        "rv64gcb_zicbom_zicbop_zicboz_zicond_zihintntl_zihintpause_zimop_zawrs_zfa_zcb_zcmop_zkt",
    ),
    ("rva23u64", "rvb23u64_v_zfhmin_zvbb_zvfhmin_zvkt_supm"),
];

/// The extensions that a hart has, and the length of its vector registers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Isa(u64);

/// Why an ISA string was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IsaError {
    #[error("an ISA string starts with rv64i, rv64g or a profile, as in rv64gc_zba or rva23u64")]
    Base,
    #[error("only RV64 is supported")]
    Width,
    #[error("extension {0:?} is not supported; the fullest ISA is {all}", all = Isa::ALL)]
    Unsupported(String),
    #[error("Ztso is a memory model; select it with --model tso")]
    Ztso,
    #[error("extension {0} needs {1}")]
    Needs(String, Extension),
    #[error("a vector register has 128, 256, 512 or 1024 bits")]
    VectorLength,
}

impl Isa {
    /// Everything that we implement, with vector registers of 128 bits.
    pub const ALL: Self = Self((1 << Extension::ALL.len()) - 1);
    /// [`Isa::ALL`], and private encodings for herd's `lw.aq`, `sw.rl` and their like.
    pub const LITMUS: Self = Self(Self::ALL.0 | Self::ANNOTATIONS);

    const ANNOTATIONS: u64 = 1 << 63;
    /// Where two bits tell how often the least vector length is doubled.
    const LENGTH: u32 = 60;
    /// Machine mode needs Zicsr, and `rv64imac` has long meant a core with `fence.i`.
    const BASE: Self = Self(0).with(&[Extension::I, Extension::Zicsr, Extension::Zifencei]);

    #[inline]
    pub const fn has(self, extension: Extension) -> bool {
        self.0 >> extension as u32 & 1 != 0
    }

    /// The bits in a vector register.
    pub const fn vlen(self) -> u32 {
        128 << (self.0 >> Self::LENGTH & 3)
    }

    pub fn with_vlen(self, bits: u32) -> Result<Self, IsaError> {
        if !bits.is_power_of_two() || !(128..=1024).contains(&bits) {
            return Err(IsaError::VectorLength);
        } else if !self.has(Extension::V) {
            return Err(IsaError::Needs(format!("zvl{bits}b"), Extension::V));
        }
        let doublings = u64::from((bits / 128).ilog2());
        Ok(Self(
            self.0 & !(3 << Self::LENGTH) | doublings << Self::LENGTH,
        ))
    }

    /// With this extension and those that it builds on, or without it and those that build on it.
    pub fn switched(self, extension: Extension, on: bool) -> Self {
        match extension {
            Extension::I => self,
            _ if on => self.with(&[extension]).switched(extension.needs(), true),
            _ => {
                let length = u64::from(extension == Extension::V) * (3 << Self::LENGTH);
                let rest = Self(self.0 & !(1 << extension as u32 | length));
                let dependents = Extension::ALL.iter().filter(|it| it.needs() == extension);
                dependents.fold(rest, |isa, &it| isa.switched(it, false))
            }
        }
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
        let (first, rest) = text.split_once('_').unwrap_or((&text, ""));
        if let Some((_, extensions)) = PROFILES.iter().find(|(name, _)| *name == first) {
            return format!("{extensions}_{rest}").parse();
        }
        let names = match text.strip_prefix("rv64") {
            Some(rest) if rest.starts_with(['i', 'g']) => names(rest),
            _ if text.starts_with("rv32") || text.starts_with("rv128") => {
                return Err(IsaError::Width);
            }
            _ => return Err(IsaError::Base),
        };
        let mut isa = Self::BASE;
        let (mut needs, mut vlen) = (Vec::new(), None);
        for name in names {
            let mut known = Extension::ALL.iter();
            match (name, known.find(|e| e.name().eq_ignore_ascii_case(name))) {
                ("g", _) => isa = isa.with(&[M, A, F, D]),
                ("b", _) => isa = isa.with(&[Zba, Zbb, Zbs]),
                ("d", _) => isa = isa.with(&[F, D]),
                ("v", _) => isa = isa.with(&[F, D, V]),
                ("zvkb", _) => needs.push((name, Zvbb)),
                ("ztso", _) => return Err(IsaError::Ztso),
                (_, Some(&extension)) => isa = isa.with(&[extension]),
                (_, None) => {
                    let holds = |parts: &str| parts.split(' ').any(|part| part == name);
                    let length = || name.strip_prefix("zvl")?.strip_suffix('b')?.parse().ok();
                    match (PARTS.iter().find(|(parts, _)| holds(parts)), length()) {
                        (Some(&(_, whole)), _) => needs.push((name, whole)),
                        (None, Some(bits)) => vlen = vlen.max(Some(bits)),
                        (None, None) => return Err(IsaError::Unsupported(name.to_owned())),
                    }
                }
            }
        }
        let present = Extension::ALL.iter().filter(|it| isa.has(**it));
        needs.extend(present.map(|it| (it.name(), it.needs())));
        match needs.iter().find(|(_, whole)| !isa.has(*whole)) {
            Some(&(part, whole)) => Err(IsaError::Needs(part.to_ascii_lowercase(), whole)),
            None => vlen.map_or(Ok(isa), |bits| isa.with_vlen(bits)),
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
        if self.vlen() != 128 {
            // It sorts after our other Z extensions.
            let at = text.find("_s").unwrap_or(text.len());
            text.insert_str(at, &format!("_zvl{}b", self.vlen()));
        }
        f.pad(&text)
    }
}

impl fmt::Debug for Isa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
