//! Which guest registers live in host ones.
//!
//! Most code shares one assignment, so that jumps and calls move nothing. A loop that calls nothing
//! gets its own.

use super::borrow::Held;
use super::{Assembler, Emitter};
use crate::fast::jit::plan::Plan;
use crate::isa::Reg;
use dynasmrt::{DynasmApi, dynasm};
use std::ops::Range;

pub const RAX: u8 = 0;
pub const RCX: u8 = 1;
pub const RDX: u8 = 2;

/// `rsi`, `rdi`, and `r8` to `r14`.
pub const HOSTS: [u8; 9] = [6, 7, 8, 9, 10, 11, 12, 13, 14];

/// How far `rbp` is into the hart's registers.
pub const MIDDLE: i32 = 128;

/// The guest register in each of [`HOSTS`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Assignment(pub [u8; HOSTS.len()]);

/// Those that compilers use most: `a0` to `a5`, `s0`, `s1` and `s2`.
pub const USUAL: Assignment = Assignment([10, 11, 12, 13, 14, 15, 8, 9, 18]);

/// An inner loop is taken to run this many times for each round of the one around it.
const ROUNDS: u32 = 4;
const DEEPEST: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Host(u8),
    /// This far from `rbp`. That of `x0` holds 0.
    Hart(i8),
}

/// How far from `rbp` the hart keeps a register.
pub fn home(register: Reg) -> i32 {
    8 * register.index() as i32 - MIDDLE
}

impl Assignment {
    /// Its registers that are not in the same place in `other`: each with its home.
    fn beyond(&self, other: Option<&Self>) -> impl Iterator<Item = (u8, i8)> {
        let differs = move |&at: &usize| other.is_none_or(|other| other.0[at] != self.0[at]);
        let with_home = |at: usize| (HOSTS[at], home(Reg::x(self.0[at])) as i8);
        (0..HOSTS.len()).filter(differs).map(with_home)
    }

    pub fn save(&self, asm: &mut Assembler, kept: Option<&Self>) {
        for (host, at) in self.beyond(kept) {
            dynasm!(asm; .arch x64; mov [BYTE rbp + at], Rq(host));
        }
    }

    pub fn load(&self, asm: &mut Assembler, kept: Option<&Self>) {
        for (host, at) in self.beyond(kept) {
            dynasm!(asm; .arch x64; mov Rq(host), [BYTE rbp + at]);
        }
    }

    pub fn change_to(&self, other: &Self, asm: &mut Assembler) {
        self.save(asm, Some(other));
        other.load(asm, Some(self));
    }

    /// Gives the places of the least used registers to those that are used more.
    fn for_uses(uses: &[u32; 32]) -> Self {
        let mut assignment = USUAL;
        let count = |&number: &u8| uses[usize::from(number)];
        loop {
            let wanted = (1..32)
                .filter(|it| !assignment.0.contains(it))
                .max_by_key(count);
            match (wanted, assignment.0.iter_mut().min_by_key(|it| count(it))) {
                (Some(wanted), Some(least)) if count(&wanted) > count(least) + ROUNDS => {
                    *least = wanted
                }
                _ => return assignment,
            }
        }
    }
}

/// The assignments of a page, the usual one first, and which of them each block has.
pub fn assign(plan: &Plan) -> (Vec<Assignment>, Vec<usize>) {
    let (mut loops, mut depths) = (plan.loops(), vec![0; plan.blocks.len()]);
    loops.sort_unstable_by_key(|it| it.start);
    let mut nests = Vec::<Range<usize>>::new();
    for blocks in loops {
        depths[blocks.clone()].iter_mut().for_each(|it| *it += 1);
        match nests.last_mut() {
            Some(nest) if blocks.start < nest.end => nest.end = nest.end.max(blocks.end),
            _ => nests.push(blocks),
        }
    }
    let (mut assignments, mut of_block) = (vec![USUAL], vec![0; plan.blocks.len()]);
    for nest in nests {
        let mut uses = [0; 32];
        for block in nest.clone() {
            let weight = ROUNDS.pow(DEEPEST.min(depths[block]));
            for inst in plan.instructions_of(block).iter().map(|it| &it.inst) {
                // A value that goes through memory to its next use is late; one only read is not.
                for (register, times) in [(inst.rd, 2), (inst.rs1, 1), (inst.rs2, 1)] {
                    if let Some(count) = uses.get_mut(register.index()) {
                        *count += times * weight;
                    }
                }
            }
        }
        let assignment = Assignment::for_uses(&uses);
        if assignment != USUAL {
            of_block[nest].fill(assignments.len());
            assignments.push(assignment);
        }
    }
    (assignments, of_block)
}

impl Emitter<'_> {
    /// Where an integer register is.
    pub(super) fn place(&self, register: Reg) -> Place {
        let guests = &self.held.assignment.0;
        match guests.iter().position(|&it| it == register.number()) {
            Some(at) => Place::Host(HOSTS[at]),
            None => Place::Hart(home(Reg::x(register.number())) as i8),
        }
    }

    /// A host register with the value of `register`: its own, or else `spare`.
    pub(super) fn read(&mut self, register: Reg, spare: u8) -> u8 {
        match self.place(register) {
            Place::Host(host) => host,
            Place::Hart(_) => {
                self.copy(spare, register);
                spare
            }
        }
    }

    /// Leaves the flags alone.
    pub(super) fn copy(&mut self, to: u8, register: Reg) {
        if self.place(register) != Place::Host(to) {
            emit_with!(self; {mov Rq(to),} Rq QWORD register, {});
        }
    }

    /// The host register in which to compute `rd`.
    pub(super) fn destination(&self, rd: Reg) -> u8 {
        match self.place(rd) {
            Place::Host(host) => host,
            Place::Hart(_) => RAX,
        }
    }

    pub(super) fn write(&mut self, rd: Reg, from: u8) {
        if rd != Reg::ZERO && self.place(rd) != Place::Host(from) {
            emit_with!(self; {mov} Rq QWORD rd, {, Rq(from)});
        }
    }

    /// Moves registers so that another assignment is in force.
    pub(super) fn change_assignment(&mut self, to: usize) {
        let (old, new) = (self.held.assignment, self.assignments[to].assignment);
        old.change_to(&new, &mut self.asm);
        self.assume(to);
    }

    /// Says which assignment is in force where the next code starts.
    pub(super) fn assume(&mut self, assignment: usize) {
        self.assignment = assignment;
        self.held = Held::new(self.assignments[assignment].assignment);
    }
}
