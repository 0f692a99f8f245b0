//! Fences that a user adds to a program with no rebuild: how they are written, and where they go.

use super::{Error, Guest, Runner};
use crate::elf::Image;
use crate::isa::{Class, FenceSet, Inst, Reg};
use crate::linux::Input;
use crate::machine::{Hooks, InjectedFence};
use crate::source::outline::lines;
use crate::source::{Location, Symbolizer};
use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// How far from a line with no access of its own we look for one.
const MAX_LINES_AWAY: u32 = 30;

/// Accesses of a line that lie further apart than this many bytes are in different copies of it.
const MAX_GAP: u64 = 256;

/// How long a guest may run while we wait for it to load its libraries.
const MAX_LOADING_STEPS: u64 = 2_000_000_000;

/// A place in a program's code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// The end of a file's path, and a line in it.
    Line(PathBuf, u32),
    Address(u64),
    /// A function or a library, and an offset into it.
    Symbol(String, u64),
}

/// Written `[after:]PLACE=PREDECESSORS,SUCCESSORS`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FenceSpec {
    pub target: Target,
    pub after: bool,
    pub predecessors: FenceSet,
    pub successors: FenceSet,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FenceError {
    #[error("write it as FILE:LINE=w,w or ADDRESS=w,w")]
    Form,
    #[error("a fence is two sets of the letters i, o, r and w, such as w,w or r,rw")]
    Sets,
    #[error("no load, store or call comes from that line or beside it; was it built with -g?")]
    NoCode,
    #[error("no function or library has that name")]
    NoSymbol,
    #[error("no instruction starts at that address")]
    NoInstruction,
}

impl FromStr for FenceSpec {
    type Err = FenceError;

    fn from_str(text: &str) -> Result<Self, FenceError> {
        let (place, sets) = text.rsplit_once('=').ok_or(FenceError::Form)?;
        let set = |text: &str| FenceSet::parse(text.trim()).filter(|set| !set.is_empty());
        let sets = sets.trim().trim_start_matches("fence ").split_once(',');
        let sets = sets.and_then(|(first, second)| set(first).zip(set(second)));
        let (predecessors, successors) = sets.ok_or(FenceError::Sets)?;
        let (after, place) = match place.trim().split_once(':') {
            Some((side, rest)) if side.eq_ignore_ascii_case("after") => (true, rest),
            Some((side, rest)) if side.eq_ignore_ascii_case("before") => (false, rest),
            _ => (false, place.trim()),
        };
        Ok(Self {
            target: target(place).ok_or(FenceError::Form)?,
            after,
            predecessors,
            successors,
        })
    }
}

pub fn target(place: &str) -> Option<Target> {
    let number = |text: &str| match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => text.parse().ok(),
    };
    if let Some((file, line)) = place.rsplit_once(':') {
        let line = line.parse().ok().filter(|&line| line != 0)?;
        return (!file.is_empty()).then(|| Target::Line(file.into(), line));
    }
    if let Some(address) = number(place) {
        return Some(Target::Address(address));
    }
    let split = place.rsplit_once('+');
    let split = split.and_then(|(name, offset)| Some((name, number(offset)?)));
    let (name, offset) = split.unwrap_or((place, 0));
    (!name.is_empty()).then(|| Target::Symbol(name.into(), offset))
}

impl fmt::Display for FenceSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.after { "after:" } else { "" })?;
        match &self.target {
            Target::Line(file, line) => write!(f, "{}:{line}", file.display()),
            Target::Address(address) => write!(f, "{address:#x}"),
            Target::Symbol(name, offset) => write!(f, "{name}+{offset:#x}"),
        }?;
        write!(f, "={},{}", self.predecessors, self.successors)
    }
}

impl FenceSpec {
    fn resolve(&self, images: &[Image], symbolizer: &Symbolizer) -> Result<Points, FenceError> {
        let addresses = match &self.target {
            Target::Line(file, line) => {
                let points = near_line(symbolizer, file, *line, self.after);
                return (!points.is_empty())
                    .then_some(points)
                    .ok_or(FenceError::NoCode);
            }
            // An address is as the program runs, or else as it was linked.
            &Target::Address(pc) if symbolizer.instruction(pc).is_some() => vec![pc],
            Target::Address(pc) => {
                Vec::from_iter(images.first().map(|it| pc.wrapping_add(it.bias)))
            }
            Target::Symbol(name, offset) => {
                let start = |Image { elf, bias }: &Image| {
                    let is_named = elf.path().file_name() == Some(name.as_ref());
                    let linked =
                        (elf.symbol(name).map(|it| it.address)).or(is_named.then_some(0))?;
                    Some(linked.wrapping_add(*bias).wrapping_add(*offset))
                };
                images.iter().filter_map(start).collect()
            }
        };
        if addresses.is_empty() {
            return Err(FenceError::NoSymbol);
        }
        let point = |pc| match starts_instruction(images, symbolizer, pc) {
            true => Ok((pc, self.after)),
            false => Err(FenceError::NoInstruction),
        };
        addresses.into_iter().map(point).collect()
    }
}

/// Instructions, each with whether the fence goes after it.
pub type Points = Vec<(u64, bool)>;

pub fn inject(
    points: &[(u64, bool)],
    predecessors: FenceSet,
    successors: FenceSet,
) -> impl Iterator<Item = InjectedFence> {
    points.iter().map(move |&(pc, after)| InjectedFence {
        pc,
        after,
        predecessors,
        successors,
    })
}

fn starts_instruction(images: &[Image], symbolizer: &Symbolizer, pc: u64) -> bool {
    let function = images.iter().find_map(|image| {
        let symbol = image.elf.symbol_at(image.linked(pc)?)?;
        (symbol.is_function).then(|| symbol.address.wrapping_add(image.bias))
    });
    let reached = instructions(symbolizer, function.unwrap_or(pc)).find(|&(at, _)| at >= pc);
    pc.is_multiple_of(2)
        && symbolizer.instruction(pc).is_some()
        && reached.is_none_or(|(at, _)| at == pc)
}

fn instructions(symbolizer: &Symbolizer, mut pc: u64) -> impl Iterator<Item = (u64, Inst)> {
    std::iter::from_fn(move || {
        let (at, inst) = (pc, symbolizer.instruction(pc)?);
        pc = pc.checked_add(inst.len.into())?;
        Some((at, inst))
    })
}

fn is_call(inst: &Inst) -> bool {
    matches!(inst.op.class(), Class::Jal | Class::Jalr) && inst.rd == Reg::RA
}

/// Whether it matters on which side of this instruction a fence is.
fn touches_memory(inst: &Inst) -> bool {
    inst.op.size() != 0 || inst.op.class() == Class::Fence || is_call(inst)
}

/// A fence goes beside each of the line's own accesses and calls, in every copy of the line. An
/// inlined call counts as a whole.
pub fn at_line(symbolizer: &Symbolizer, file: &Path, line: u32, after: bool) -> Points {
    struct Member {
        pc: u64,
        inst: Inst,
        /// The function inlined at the line, unless the access is the line's own.
        callee: Option<Option<String>>,
    }
    let is_line = |it: &Location| it.line == line && it.file.file_name() == file.file_name();
    let member = |pc| {
        let inst = symbolizer.instruction(pc).filter(touches_memory)?;
        let frames = symbolizer.frames(pc);
        let mut inner = (frames.iter()).take_while(|it| !it.location.as_ref().is_some_and(is_line));
        let is_own = inner.clone().all(|frame| frame.is_library());
        let callee = inner.by_ref().last().filter(|_| !is_own);
        let callee = callee.map(|frame| frame.function.clone());
        Some(Member { pc, inst, callee })
    };
    let addresses = symbolizer.addresses(file, line);
    let members: Vec<Member> = addresses.into_iter().filter_map(member).collect();
    let are_one_call = |first: &Member, second: &Member| {
        let mut following = instructions(symbolizer, first.pc).skip(1);
        first.callee.is_some()
            && first.callee == second.callee
            && second.pc - first.pc <= MAX_GAP
            && following
                .find(|(_, inst)| touches_memory(inst))
                .map(|it| it.0)
                == Some(second.pc)
    };
    let point = |call: &[Member]| match (after, call) {
        (true, [.., last]) if is_call(&last.inst) => {
            Some((last.pc.wrapping_add(last.inst.len.into()), false))
        }
        (true, [.., last]) => Some((last.pc, true)),
        // The fence before its LR covers an SC.
        (false, [first, ..]) if first.inst.op.class() != Class::Sc => Some((first.pc, false)),
        _ => None,
    };
    members.chunk_by(are_one_call).filter_map(point).collect()
}

/// A line with no access of its own stands for the place in the source where it is: before the
/// next access of its block, or else after the one above.
fn near_line(symbolizer: &Symbolizer, file: &Path, line: u32, after: bool) -> Points {
    let at = |line, after| at_line(symbolizer, file, line, after);
    let own = at(line, after);
    if !own.is_empty() {
        return own;
    }
    let place = line.saturating_add(after.into());
    let (lowest, highest) = (
        place.saturating_sub(MAX_LINES_AWAY),
        place.saturating_add(MAX_LINES_AWAY),
    );
    let first_below = |lines: &mut dyn Iterator<Item = u32>| {
        (lines.map(|line| at(line, false))).find(|points| !points.is_empty())
    };
    let location = (place..highest)
        .chain((lowest..place).rev())
        .find_map(|line| {
            let frames = symbolizer.frames(*symbolizer.addresses(file, line).first()?);
            let mut locations = frames.into_iter().filter_map(|frame| frame.location);
            locations.find(|it| it.file.file_name() == file.file_name())
        });
    let outline = location.and_then(|it| symbolizer.outline(&it));
    let Some(outline) = outline.filter(|it| it.root().is_some()) else {
        return first_below(&mut (place..highest)).unwrap_or_default();
    };
    let block = outline.neighbours(place).unwrap_or_default();
    let end = block.last().map_or(0, |&last| *lines(last).end());
    first_below(&mut (place..highest.min(end + 1))).unwrap_or_else(|| {
        let after_statement = |&statement| {
            let above = lines(statement).filter(|line| (lowest..place).contains(line));
            above.flat_map(|line| at(line, true)).collect::<Points>()
        };
        let mut above = block.iter().rev().map(after_statement);
        above.find(|it| !it.is_empty()).unwrap_or_default()
    })
}

impl Guest {
    /// Adds fences. To learn where its libraries lie, a dynamically linked guest first has a
    /// silent run that changes no file.
    pub(crate) fn add_fences(&mut self, specs: &[FenceSpec]) -> Result<(), Error> {
        if specs.is_empty() {
            return Ok(());
        }
        let mut scout = self
            .clone()
            .check(false)
            .with_overlay()
            .on_linux(|options| {
                options.input = Input::fixed(Vec::new());
            });
        (scout.settings.capture, scout.settings.max_steps) = (true, Some(MAX_LOADING_STEPS));
        let mut runner = Runner::new(&scout)?;
        let is_dynamic = self.elf.interpreter().is_some();
        if is_dynamic {
            runner.prepare(&mut Hooks::default())?;
        }
        let mut fences = self.resolve(specs, runner.machine.platform.images());
        let has_symbols = matches!(&self.kind, super::Kind::Bare(it) if !it.symbols.is_empty());
        if (self.elf.is_linux() || has_symbols) && fences.is_err() {
            // It may load a library after it has started a thread, run another program, or load a
            // kernel module.
            if has_symbols {
                runner.prepare(&mut Hooks::default())?;
            }
            runner.run(0, &mut Hooks::default());
            fences = self.resolve(specs, runner.machine.platform.images());
        }
        self.fences.extend(fences?);
        Ok(())
    }

    fn resolve(
        &self,
        specs: &[FenceSpec],
        mut images: Vec<Image>,
    ) -> Result<Vec<InjectedFence>, Error> {
        images.sort_by_key(|image| image.elf.bytes() != self.elf.bytes());
        let (symbolizer, mut fences) = (Symbolizer::new(&images), Vec::new());
        for spec in specs {
            let points = spec.resolve(&images, &symbolizer).map_err(|error| {
                let program = self.name().display();
                Error::new(format!("{program}: --fence {spec}: {error}"))
            })?;
            fences.extend(inject(&points, spec.predecessors, spec.successors));
        }
        Ok(fences)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn specs_read_as_people_write_them() {
        let read = |text: &str| text.parse::<FenceSpec>().map(|spec| spec.to_string());
        assert_eq!(read("src/a=b.c:41=w,w").unwrap(), "src/a=b.c:41=w,w");
        assert_eq!(read("After:a.c:7=R, WR").unwrap(), "after:a.c:7=r,rw");
        assert_eq!(read("before:65536=fence w,o").unwrap(), "0x10000=w,o");
        assert_eq!(read("libc++.so+0X1c=r,r").unwrap(), "libc++.so+0x1c=r,r");
        for form in ["a.c:41", "a.c:0=w,w", ":4=w,w", "a.c:x=w,w", "=w,w"] {
            assert_eq!(read(form), Err(FenceError::Form), "{form}");
        }
        for sets in ["a.c:4=w", "a.c:4=w,x", "a.c:4=0,w", "a.c:4=w,w,w"] {
            assert_eq!(read(sets), Err(FenceError::Sets), "{sets}");
        }
    }
}
