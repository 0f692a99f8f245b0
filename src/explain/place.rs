//! Chooses where the fence for a pair goes.
//!
//! A fence belongs beside the access that synchronises, since there it covers all the data: before
//! the store that publishes, or after the load of the flag. A place must also be one where a line
//! added to the source runs between the two accesses, which the line after `if (ready) break;`
//! does not.

use super::cycle::Pair;
use super::narrator::{Code, Narrator};
use super::outline::{Outline, Statement};
use crate::causality::Missing;
use crate::event::AccessKind;
use crate::isa::{FenceSet, Reg};
use crate::run::fence::{Points, Target, at_line};
use crate::source::{Frame, Location, Symbolizer};
use crate::trace::Access;
use std::path::PathBuf;

/// How many callers up a fence may move from an access.
const MAX_CALLERS: usize = 3;

#[derive(Clone, Debug)]
pub struct Place {
    pub after: bool,
    /// The instruction that it stands beside in the failing run.
    pub pc: u64,
    pub location: Option<Location>,
    /// Whether a line of its own, before or after `location`, puts it there.
    pub fits_between_lines: bool,
    /// As `--fence` names it, and as the machine takes it.
    pub targets: Vec<Target>,
    pub points: Points,
}

/// Whether the earlier access is the one that synchronises.
pub fn is_earlier_the_flag(pair: &Pair, narrator: &Narrator, missing: Missing) -> bool {
    let (earlier, later) = (narrator.frames(pair.earlier), narrator.frames(pair.later));
    let together = earlier.first().map(|it| &it.function) == later.first().map(|it| &it.function);
    let (first, second) = pair.sets();
    let is_read = |set: FenceSet| set.intersects(FenceSet::R | FenceSet::I);
    match (is_read(first), is_read(second)) {
        (true, false) => missing == Missing::Acquire,
        (false, false) => false,
        (false, true) => !together,
        // A later load that is tested, when the earlier one is not, validates it, as in a seqlock.
        (true, true) => {
            narrator.branches_between(pair)
                || !together
                || narrator.branch_after(pair.later).is_none()
        }
    }
}

/// The places that lie between the pair, the best first. The last one is always an address.
pub fn places(pair: &Pair, narrator: &Narrator, after: bool, by_line: bool) -> Vec<Place> {
    let finder = Finder {
        pair,
        narrator,
        earlier: narrator.frames(pair.earlier),
        later: narrator.frames(pair.later),
    };
    let mut places = Vec::new();
    if by_line {
        places.extend(finder.at_weak_fence(after));
        for depth in 0..=MAX_CALLERS {
            places.extend(
                [after, !after]
                    .into_iter()
                    .flat_map(|it| finder.beside(it, depth)),
            );
        }
    }
    places.push(finder.at_instruction(after));
    places
}

struct Finder<'a> {
    pair: &'a Pair<'a>,
    narrator: &'a Narrator<'a>,
    earlier: Vec<Frame>,
    later: Vec<Frame>,
}

impl Finder<'_> {
    fn code(&self) -> &Code {
        self.narrator.code
    }

    /// Where the author has a fence that is too weak, with no other access on the way to it.
    fn at_weak_fence(&self, after: bool) -> Option<Place> {
        let pair = self.pair;
        let (fence, frames) = match after {
            true => (pair.fences.first()?, &self.earlier),
            false => (pair.fences.last()?, &self.later),
        };
        let frame = frames.first()?;
        let location = location_in(&self.code().frames(fence.pc, &[]), frame)?;
        let (own, line) = (frame.location.as_ref()?.line, location.line);
        let on_the_way = |access: &&Access| {
            let at = location_in(&self.narrator.frames(access), frame);
            access.inst.rs1 != Reg::SP
                && at.is_some_and(|at| (own.min(line)..=own.max(line)).contains(&at.line))
        };
        let outline = self.code().outline(&location)?;
        let statement = outline.statement(line)?;
        let is_its_own = statement.first == statement.last
            && [&self.earlier, &self.later]
                .iter()
                .all(|it| location_in(it, frame).is_none_or(|at| at.line != line));
        let is_direct = (own < line) == after && !pair.between.iter().any(on_the_way);
        self.at_line(&location, line, after, fence.pc)
            .filter(|_| is_its_own && is_direct)
    }

    /// After the earlier access or before the later one, in its own function or in a caller.
    fn beside(&self, after: bool, depth: usize) -> Option<Place> {
        let (own, other) = match after {
            true => (&self.earlier, &self.later),
            false => (&self.later, &self.earlier),
        };
        let frame = own.get(depth)?;
        let location = frame.location.as_ref()?;
        let other = location_in(other, frame).map(|it| it.line);
        let line = match self.code().outline(location) {
            None => Some(location.line).filter(|&line| other != Some(line))?,
            Some(outline) => {
                let statement = outline.statement(location.line)?;
                match after {
                    true => self.line_after(&outline, statement, frame, other)?,
                    false => line_before(&outline, statement, other)?,
                }
            }
        };
        self.at_line(location, line, after, self.instruction(after).pc)
    }

    fn line_after(
        &self,
        outline: &Outline,
        statement: Statement,
        frame: &Frame,
        later: Option<u32>,
    ) -> Option<u32> {
        let Statement {
            head_end,
            last,
            depth,
            ..
        } = statement;
        if let Some(later) = later.filter(|&later| statement.contains(later)) {
            let opens_block = outline.code(head_end).ends_with('{');
            return (opens_block && outline.stays_open(depth + 1, head_end + 1, later))
                .then_some(head_end);
        }
        let is_loop = ["for", "while", "loop"].contains(&outline.first_word(statement.first));
        let leaves = |word: &str| match word {
            "return" | "goto" => true,
            "break" | "continue" => !is_loop,
            _ => false,
        };
        let is_below = |line: u32| outline.stays_open(depth, last + 1, line);
        let line_of = |access: &&Access| location_in(&self.narrator.frames(access), frame);
        let mut visited = self
            .pair
            .between
            .iter()
            .filter_map(line_of)
            .map(|it| it.line);
        let falls_through = !outline.words(statement).any(leaves)
            || later.is_some_and(is_below)
            || visited.any(is_below);
        (falls_through && outline.depth(last + 1) == depth).then_some(last)
    }

    /// The fence is tested beside the accesses of `location`, and written beside `line`.
    fn at_line(&self, location: &Location, line: u32, after: bool, pc: u64) -> Option<Place> {
        let symbolizer = &self.code().symbolizer;
        let points = at_line(symbolizer, &location.file, location.line, after);
        (!points.is_empty()).then(|| Place {
            after,
            pc,
            location: Some(location.on_line(line)),
            fits_between_lines: true,
            targets: vec![Target::Line(
                short_name(symbolizer, location),
                location.line,
            )],
            points,
        })
    }

    /// Beside the instruction itself, and each copy of it that the compiler made.
    fn at_instruction(&self, after: bool) -> Place {
        let (symbolizer, access) = (&self.code().symbolizer, self.instruction(after));
        let site = symbolizer.site(access.pc);
        let is_copy = |&pc: &u64| {
            symbolizer
                .instruction(pc)
                .is_some_and(|inst| inst.op == access.inst.op)
                && symbolizer.site(pc) == site
        };
        let same_line = site
            .location
            .iter()
            .flat_map(|it| symbolizer.addresses(&it.file, it.line));
        let mut copies: Vec<u64> = same_line.filter(is_copy).chain([access.pc]).collect();
        copies.sort_unstable();
        copies.dedup();
        let frames = if after { &self.earlier } else { &self.later };
        Place {
            after,
            pc: access.pc,
            location: frames.first().and_then(|frame| frame.location.clone()),
            fits_between_lines: false,
            targets: copies.iter().map(|&pc| Target::Address(pc)).collect(),
            points: copies.iter().map(|&pc| (pc, after)).collect(),
        }
    }

    /// A fence for an SC goes before its LR, since none may stand between them.
    fn instruction(&self, after: bool) -> &Access {
        match (after, self.pair.between.last()) {
            (true, _) => self.pair.earlier,
            (false, Some(lr))
                if (lr.kind, self.pair.later.kind) == (AccessKind::Lr, AccessKind::Sc) =>
            {
                lr
            }
            (false, _) => self.pair.later,
        }
    }
}

/// A line added above a loop does not run between its turns, and one above an `else` is in the
/// wrong arm.
fn line_before(outline: &Outline, statement: Statement, earlier: Option<u32>) -> Option<u32> {
    let is_arm = ["else", "case", "default"].contains(&outline.first_word(statement.first));
    let is_inside = earlier.is_some_and(|line| statement.contains(line));
    (!is_arm && !is_inside).then_some(statement.first)
}

/// Where these frames are within the function of `frame`, if they pass through it.
fn location_in(frames: &[Frame], frame: &Frame) -> Option<Location> {
    let file = &frame.location.as_ref()?.file;
    let same = frames.iter().filter(|it| it.function == frame.function);
    (same.filter_map(|it| it.location.clone())).find(|location| location.file == *file)
}

/// The shortest end of the file's path that names no other file's line.
fn short_name(symbolizer: &Symbolizer, location: &Location) -> PathBuf {
    let parts: Vec<_> = location.file.components().collect();
    let wanted = symbolizer.addresses(&location.file, location.line);
    let mut ends = (0..parts.len())
        .rev()
        .map(|start| PathBuf::from_iter(&parts[start..]));
    ends.find(|end| symbolizer.addresses(end, location.line) == wanted)
        .unwrap_or_else(|| location.file.clone())
}
