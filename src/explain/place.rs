//! Chooses where the fence for a pair goes.
//!
//! A fence belongs beside the access that synchronises, since there it covers all the data: before
//! the store that publishes, or after the load of the flag. It goes in the function where that
//! access is written, so that it serves all callers.

use super::cycle::Pair;
use super::narrator::{Narrator, operation};
use super::spot::{Path, Spot};
use crate::event::AccessKind;
use crate::isa::Reg;
use crate::run::fence::{Points, Target, at_line};
use crate::source::{Frame, Location, Operation, Outline, Symbolizer};
use crate::trace::Access;
use std::path::PathBuf;
use std::sync::Arc;

/// How many callers up a fence may move from an access whose own function is made by a macro.
const MAX_CALLERS: usize = 3;

#[derive(Clone, Debug)]
pub struct Place {
    pub after: bool,
    /// The instruction that it stands beside in the failing run.
    pub pc: u64,
    pub location: Option<Location>,
    /// Whether a line of its own, before or after `location`, puts it there.
    pub fits_between_lines: bool,
    /// How it is written, if the source is there and has room for it.
    pub spot: Option<(Arc<Outline>, Spot)>,
    /// As `--fence` names it, and as the machine takes it.
    pub targets: Vec<Target>,
    pub points: Points,
}

/// The places that lie between the pair, the best first. The last one is always an address.
pub fn places(pair: &Pair, narrator: &Narrator, after: bool, by_line: bool) -> Vec<Place> {
    let finder = Finder {
        pair,
        narrator,
        symbolizer: &narrator.code.symbolizer,
        earlier: narrator.frames(pair.earlier),
        later: narrator.frames(pair.later),
    };
    let mut places = Vec::new();
    if by_line {
        let own = (0..=MAX_CALLERS).find_map(|depth| finder.beside(after, depth));
        // A line of its own beside the other access reads better than a fence within a line.
        let has_line = own.as_ref().is_some_and(|it| it.fits_between_lines);
        let function = finder.frames(after).first();
        let depth = (finder.frames(!after).iter()).position(|it| is_same(Some(it), function));
        let other = depth.and_then(|depth| finder.beside(!after, depth));
        places.extend(finder.at_weak_fence(after));
        places.extend(other.filter(|it| it.fits_between_lines && !has_line));
        places.extend(own);
        places.extend(finder.beside(!after, 0));
    }
    places.push(finder.at_instruction(after));
    places
}

struct Finder<'a> {
    pair: &'a Pair<'a>,
    narrator: &'a Narrator<'a>,
    symbolizer: &'a Symbolizer,
    earlier: Vec<Frame>,
    later: Vec<Frame>,
}

impl Finder<'_> {
    fn frames(&self, of_earlier: bool) -> &[Frame] {
        if of_earlier {
            &self.earlier
        } else {
            &self.later
        }
    }

    /// The lines of a function that made accesses between the pair.
    fn visited(&self, frame: &Frame) -> Vec<u32> {
        let between = self.pair.between.iter().filter(|it| it.inst.rs1 != Reg::SP);
        let line = |it: &&Access| Some(location_in(&self.narrator.frames(it), frame)?.line);
        between.filter_map(line).collect()
    }

    /// Where the author has a fence that is too weak, with no other access on the way to it.
    fn at_weak_fence(&self, after: bool) -> Option<Place> {
        let fences = &self.pair.fences;
        let fence = if after { fences.first() } else { fences.last() }?;
        let frame = self.frames(after).first()?;
        let location = location_in(&self.narrator.code.frames(fence.pc, &[]), frame)?;
        let (own, line) = (frame.location.as_ref()?.line, location.line);
        let on_the_way = |at: &u32| (own.min(line)..=own.max(line)).contains(at);
        let is_its_own = [&self.earlier, &self.later]
            .iter()
            .all(|it| location_in(it, frame).is_none_or(|at| at.line != line));
        let is_direct = (own < line) == after && !self.visited(frame).iter().any(on_the_way);
        let (file, other, visited) = (self.symbolizer.outline(&location)?, None, Vec::new());
        let at = (&location, Operation::Fence);
        let spot = Spot::find(&file, at, after, &Path { other, visited })?;
        let is_wanted = is_its_own && is_direct && spot.line() == Some(line);
        (self.at_line(&location, Some((file, spot)), after, fence.pc)).filter(|_| is_wanted)
    }

    /// After the earlier access or before the later one, in its own function or in a caller.
    fn beside(&self, after: bool, depth: usize) -> Option<Place> {
        let (frame, access) = (self.frames(after).get(depth)?, self.instruction(after));
        let location = frame.location.as_ref()?;
        let path = Path {
            other: location_in(self.frames(!after), frame),
            visited: self.visited(frame),
        };
        let shares_line = path
            .other
            .as_ref()
            .is_some_and(|it| it.line == location.line);
        let spot = match self.symbolizer.outline(location) {
            None if shares_line => return None,
            None => None,
            Some(file) => {
                let spot = Spot::find(&file, (location, operation(access)), after, &path)?;
                Some((file, spot))
            }
        };
        match shares_line {
            true => Some(Place {
                spot,
                ..self.at_instruction(after)
            }),
            false => self.at_line(location, spot, after, access.pc),
        }
    }

    /// The fence is tested beside the accesses of `location`, and written at the spot.
    fn at_line(
        &self,
        location: &Location,
        spot: Option<(Arc<Outline>, Spot)>,
        after: bool,
        pc: u64,
    ) -> Option<Place> {
        let points = at_line(self.symbolizer, &location.file, location.line, after);
        let line = spot.as_ref().map_or(Some(location.line), |it| it.1.line());
        let name = short_name(self.symbolizer, location);
        (!points.is_empty()).then(|| Place {
            after,
            pc,
            location: Some(line.map_or(location.clone(), |line| location.on_line(line))),
            fits_between_lines: line.is_some(),
            spot,
            targets: vec![Target::Line(name, location.line)],
            points,
        })
    }

    /// Beside the instruction itself, and each copy of it that the compiler made.
    fn at_instruction(&self, after: bool) -> Place {
        let (symbolizer, access) = (self.symbolizer, self.instruction(after));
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
        Place {
            after,
            pc: access.pc,
            location: (self.frames(after).first()).and_then(|frame| frame.location.clone()),
            fits_between_lines: false,
            spot: None,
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

/// Whether two frames are of one function.
pub fn is_same(first: Option<&Frame>, second: Option<&Frame>) -> bool {
    let key =
        |frame: Option<&Frame>| Some((frame?.function.clone(), frame?.location.clone()?.file));
    key(first).is_some() && key(first) == key(second)
}

/// Where these frames are within the function of `frame`, if they pass through it.
fn location_in(frames: &[Frame], frame: &Frame) -> Option<Location> {
    let same = frames.iter().find(|it| is_same(Some(it), Some(frame)))?;
    same.location.clone()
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
