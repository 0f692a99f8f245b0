//! `--weaken`: orderings that a user takes away with no rebuild.

use super::code::{Code, Ordering, Part};
use crate::elf::Image;
use crate::isa::{FenceSet, Inst, Op};
use crate::run::fence::{self, Target};
use crate::run::{Error, Guest};
use crate::source::Frame;
use std::fmt;
use std::path::{Component, PathBuf};
use std::str::FromStr;

/// How many other lines are suggested for one that has no ordering.
const SUGGESTIONS: usize = 3;

/// Written `PLACE[=PART]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WeakenSpec {
    pub target: Target,
    /// Without it, everything there goes.
    pub part: Option<Part>,
}

impl FromStr for WeakenSpec {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let split = text.rsplit_once('=').filter(|(_, it)| !it.contains(':'));
        let (place, part) = split.map_or((text, None), |(place, part)| (place, Some(part)));
        let part =
            part.map(|it| read_part(it).ok_or("after = comes aq, rl, tso or sets such as r,rw"));
        Ok(Self {
            target: fence::target(place.trim())
                .ok_or("write it as FILE:LINE, ADDRESS or SYMBOL+OFFSET")?,
            part: part.transpose()?,
        })
    }
}

fn read_part(text: &str) -> Option<Part> {
    let text = text.trim().to_ascii_lowercase();
    let set = |text: &str| FenceSet::parse(text.trim());
    match text
        .trim_start_matches("fence")
        .trim_start_matches(['.', ' '])
    {
        "aq" => Some(Part::Acquire),
        "rl" => Some(Part::Release),
        "tso" => Some(Part::Fence(Inst::new(Op::FenceTso))),
        sets => {
            let (first, second) = sets.split_once(',')?;
            Some(Part::Fence(Inst::fence(set(first)?, set(second)?)))
        }
    }
}

impl fmt::Display for WeakenSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.target {
            Target::Line(file, line) => write!(f, "{}:{line}", file.display()),
            Target::Address(address) => write!(f, "{address:#x}"),
            Target::Symbol(name, offset) => write!(f, "{name}+{offset:#x}"),
        }?;
        let Some(part) = self.part.map(|it| it.to_string()) else {
            return Ok(());
        };
        let short = part.trim_start_matches("fence");
        write!(f, "={}", short.trim_start_matches(['.', ' ']))
    }
}

impl WeakenSpec {
    /// The orderings at its place, or why there are none.
    pub(super) fn find(&self, code: &Code, all: &[Ordering]) -> Result<Vec<Ordering>, String> {
        let among = |is_wanted: &dyn Fn(&Ordering) -> bool| -> Vec<Ordering> {
            all.iter().copied().filter(is_wanted).collect()
        };
        let mut found = match &self.target {
            Target::Line(file, line) => {
                let is_name =
                    |it: &Component| !matches!(it, Component::CurDir | Component::ParentDir);
                let file: PathBuf = file.components().filter(is_name).collect();
                let line_of = |frame: &Frame| {
                    let location = frame.location.as_ref()?;
                    location.file.ends_with(&file).then_some(location.line)
                };
                // A line with none of its own stands for those of the functions inlined there.
                let mut found = among(&|it| line_of(&code.origin(it)) == Some(*line));
                if found.is_empty() {
                    let is_there = |frame: &Frame| line_of(frame) == Some(*line);
                    found = among(&|it| code.symbolizer.frames(it.pc).iter().any(is_there));
                }
                if found.is_empty() {
                    let others = all.iter().filter_map(|it| line_of(&code.origin(it)));
                    return Err(no_ordering_at(*line, others.collect()));
                }
                found
            }
            // An address is as the program runs, or else as it was linked.
            &Target::Address(pc) if code.symbolizer.instruction(pc).is_some() => {
                among(&|it| it.pc == pc)
            }
            Target::Address(pc) => among(&|it| it.pc == pc.wrapping_add(code.images[0].bias)),
            Target::Symbol(name, offset) => {
                let address = |Image { elf, bias }: &Image| {
                    let is_named = elf.path().file_name() == Some(name.as_ref());
                    let start = (elf.symbol(name).map(|it| it.address)).or(is_named.then_some(0))?;
                    Some(start.wrapping_add(*bias).wrapping_add(*offset))
                };
                let addresses: Vec<u64> = code.images.iter().filter_map(address).collect();
                if addresses.is_empty() {
                    return Err("no function or library has that name".into());
                }
                among(&|it| addresses.contains(&it.pc))
            }
        };
        let Some(first) = found.first().map(Ordering::name) else {
            return Err("no fence, .aq or .rl is at that address".into());
        };
        found.retain(|it| it.without(self.part).is_some());
        match self.part {
            Some(part) if found.is_empty() => Err(format!("no {part} is there, but {first} is")),
            _ => Ok(found),
        }
    }
}

fn no_ordering_at(line: u32, mut others: Vec<u32>) -> String {
    others.sort_by_key(|&other| (other.abs_diff(line), other));
    others.dedup();
    let nearest: Vec<_> = others
        .iter()
        .take(SUGGESTIONS)
        .map(u32::to_string)
        .collect();
    match nearest.is_empty() {
        true => "no fence, .aq or .rl comes from that file; was it built with -g?".into(),
        false => format!(
            "no fence, .aq or .rl comes from that line; the nearest that have one: {}",
            nearest.join(", ")
        ),
    }
}

impl Guest {
    /// The guest without these orderings.
    pub(crate) fn weakened(self, specs: &[WeakenSpec]) -> Result<Self, Error> {
        if specs.is_empty() {
            return Ok(self);
        }
        let weaken = |is_late| {
            let code = Code::of(&self, is_late)?;
            let (all, mut changes) = (code.orderings(), Vec::<(Ordering, u32)>::new());
            for spec in specs {
                let found = spec.find(&code, &all).map_err(|why| {
                    let program = self.name().display();
                    Error::new(format!("{program}: --weaken {spec}: {why}"))
                })?;
                for ordering in found {
                    let bits = ordering.without(spec.part).unwrap_or_default();
                    match changes.iter_mut().find(|(it, _)| it.pc == ordering.pc) {
                        Some((_, earlier)) => *earlier = Ordering::weaker([*earlier, bits]),
                        None => changes.push((ordering, bits)),
                    }
                }
            }
            code.patch(&self, &changes)
        };
        match weaken(false) {
            // It may load a library after it has started a thread.
            Err(_) if self.elf.interpreter().is_some() => weaken(true),
            result => result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn specs_read_as_people_write_them() {
        let read = |text: &str| text.parse::<WeakenSpec>().map(|spec| spec.to_string());
        assert_eq!(read("src/a=b.c:41").unwrap(), "src/a=b.c:41");
        assert_eq!(read("a.c:7=.AQ").unwrap(), "a.c:7=aq");
        assert_eq!(read("65536=fence R, WR").unwrap(), "0x10000=r,rw");
        assert_eq!(read("push+28=fence.tso").unwrap(), "push+0x1c=tso");
        for bad in ["", "a.c:0", "a.c:x", "a.c:4=", "a.c:4=w", "=aq"] {
            assert!(read(bad).is_err(), "{bad}");
        }
    }
}
