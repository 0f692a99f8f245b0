//! The back end for x86-64 hosts with AVX2, BMI and FMA: a template for each instruction.
//!
//! | register | holds |
//! | --- | --- |
//! | `rbp` | The hart's registers, from the middle, so that a byte reaches each integer one |
//! | `rbx` | The hart's [`TlbTables`](crate::memory::TlbTables) |
//! | `r15` | The [counter](super::runtime) |
//! | `rax`, `rcx` | Nothing between instructions |
//! | `rdx` | The host's address for a group of accesses |
//! | the other nine | Guest registers, as the block's [`Assignment`] says |
//!
//! Guest calls are host calls, so that the host predicts their returns. Each pushes the guest's
//! return address, and a return to any other address is an ordinary jump.

// dynasm converts each of its operands, whatever its type.
#![allow(clippy::useless_conversion)]

/// Emits instructions into the `asm` of the first argument.
macro_rules! emit {
    ($emitter:expr; $($code:tt)*) => {
        dynasmrt::dynasm!($emitter.asm; .arch x64; $($code)*)
    };
}

/// Emits an instruction with the shortest form of the displacement in its address.
macro_rules! emit_at {
    ($emitter:expr; {$($before:tt)*} [$($address:tt)*] $displacement:expr, {$($after:tt)*}) => {
        match i8::try_from($displacement) {
            Ok(short) => emit!($emitter; $($before)* [BYTE $($address)* + short] $($after)*),
            Err(_) => emit!($emitter; $($before)* [$($address)* + $displacement] $($after)*),
        }
    };
}

/// Emits an instruction with a guest register of this width among its operands.
macro_rules! emit_with {
    ($emitter:expr; {$($before:tt)*} $width:ident $size:ident $register:expr, {$($after:tt)*}) => {
        match $emitter.place($register) {
            Place::Host(host) => emit!($emitter; $($before)* $width(host) $($after)*),
            Place::Hart(at) => emit!($emitter; $($before)* $size [BYTE rbp + at] $($after)*),
        }
    };
}

mod borrow;
mod control;
mod float;
mod integer;
mod memory;
mod ordering;
mod registers;

pub use float::take_float_flags;

use super::arena::{self, FIRST_COST, GATEWAY_BYTES, WAY_IN};
use super::outlook::{Outlook, may_leave};
use super::plan::{Instruction, Plan};
use super::runtime::{Call, Cause, OVERDRAFT, exit_word, scratch};
use super::translation::Code;
use crate::fast::Undo;
use crate::isa::Class;
use borrow::Held;
use dynasmrt::x64::X64Relocation;
use dynasmrt::{DynamicLabel, DynasmApi, DynasmLabelApi, VecAssembler};
use registers::{Assignment, MIDDLE, RAX, USUAL};

type Assembler = VecAssembler<X64Relocation>;

/// Where the way in keeps the host's stack pointer.
const STACK: i32 = scratch::HOST;

/// A shorter block is left to the interpreter once the budget is spent.
const OVERDRAWING_BLOCK: usize = 16;

struct Emitter<'a> {
    asm: Assembler,
    plan: &'a Plan,
    undo: Undo,
    /// Where in the arena the code will be.
    origin: usize,
    labels: Vec<DynamicLabel>,
    /// The first is the usual one.
    assignments: Vec<Shared>,
    /// The assignment of each block, and that in force.
    assignment_of: Vec<usize>,
    assignment: usize,
    held: Held,
    /// For each length of `rest`.
    outlooks: Vec<Outlook>,
    /// The instructions of the block that are still to come, the present one first.
    rest: &'a [Instruction],
    /// How many stores those make inline.
    stores: usize,
    /// The block's latest exit, with its word and the registers that it expects.
    exit: Option<(DynamicLabel, (u32, Held))>,
    group: memory::Group,
    floats: float::Floats,
    /// Code that seldom runs, which follows all blocks.
    stubs: Vec<(DynamicLabel, usize, Held, Stub)>,
    #[allow(clippy::vec_box)]
    calls: Vec<Box<Call>>,
}

/// An assignment, and the routines that all of its blocks share.
struct Shared {
    assignment: Assignment,
    exit: Option<DynamicLabel>,
    interpret: Option<DynamicLabel>,
}

enum Stub {
    /// Leaves with this word.
    Exit(u32),
    /// Goes to this offset from the start of the page.
    Jump(i32),
    /// Goes back unless the block is cold or the overdraft is used up.
    Overdraft {
        back: DynamicLabel,
        exit: DynamicLabel,
    },
    /// Makes ready for floating point and goes back, or else leaves.
    Float {
        back: DynamicLabel,
        exit: DynamicLabel,
    },
}

pub fn is_supported() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("fma")
        && is_x86_feature_detected!("lzcnt")
        && is_x86_feature_detected!("popcnt")
}

/// The way out, which takes an exit word in `eax`, and the way in.
pub fn gateway() -> Vec<u8> {
    struct Gateway {
        asm: Assembler,
    }
    let mut it = Gateway {
        asm: Assembler::new(0),
    };
    USUAL.save(&mut it.asm, None);
    emit!(it
        ; mov rsp, [rbx + STACK]
        ; mov rdx, r15
        ; pop r15; pop r14; pop r13; pop r12; pop rbp; pop rbx
        ; ret
        ; .align WAY_IN
        ; push rbx; push rbp; push r12; push r13; push r14; push r15
        ; lea rbp, [rdi + MIDDLE]
        ; mov rbx, rsi
        ; mov r15, rdx
        ; mov [rbx + STACK], rsp
        // This aligns the stack, and is no return address that a guest could have.
        ; push 1; push 1; push 1
    );
    USUAL.load(&mut it.asm, None);
    emit!(it; jmp rcx);
    let code = it.asm.finalize().expect("it has no labels");
    assert!(code.len() <= GATEWAY_BYTES);
    code
}

/// Makes code to go at `origin` in the arena. Its blocks' costs are to start at `first_cost`.
pub fn translate(plan: &Plan, undo: Undo, (origin, first_cost): (usize, usize)) -> Code {
    let size = plan.instructions.len();
    let mut asm = Assembler::new_with_capacity(0, 64 * size, 0, 0, 2 * size, 0, 2 * size);
    let (assignments, assignment_of) = registers::assign(plan);
    let shared = |assignment| Shared {
        assignment,
        exit: None,
        interpret: None,
    };
    let mut emitter = Emitter {
        labels: (plan.blocks.iter().map(|_| asm.new_dynamic_label())).collect(),
        asm,
        plan,
        undo,
        origin,
        assignments: assignments.into_iter().map(shared).collect(),
        assignment_of,
        assignment: 0,
        held: Held::new(USUAL),
        outlooks: Vec::new(),
        rest: &[],
        stores: 0,
        exit: None,
        group: Default::default(),
        floats: Default::default(),
        stubs: Vec::with_capacity(size),
        calls: Vec::new(),
    };
    let blocks = 0..plan.blocks.len();
    let stores = blocks
        .clone()
        .map(|block| emitter.block(block, first_cost + block))
        .collect();
    let entry_points = blocks
        .filter_map(|block| emitter.entry_point(block))
        .collect();
    emitter.finish();
    Code {
        bytes: emitter.asm.finalize().expect("every label is placed"),
        entry_points,
        stores,
        calls: emitter.calls,
    }
}

impl Emitter<'_> {
    /// Returns how many stores it makes inline.
    fn block(&mut self, block: usize, cost: usize) -> usize {
        const SUB_BYTES: usize = 7;
        let instructions = self.plan.instructions_of(block);
        let stores = instructions
            .iter()
            .filter(|it| self.is_inline_store(it))
            .count();
        (self.rest, self.stores, self.exit) = (instructions, stores, None);
        (self.group, self.floats) = Default::default();
        self.assume(self.assignment_of[block]);
        Outlook::of(instructions, &mut self.outlooks);
        let (label, mut exit) = (self.labels[block], self.exit(Cause::Other));
        let back = self.asm.new_dynamic_label();
        if instructions.len() >= OVERDRAWING_BLOCK
            && !instructions.iter().any(Instruction::may_jump)
        {
            exit = self.stub(Stub::Overdraft { back, exit });
        }
        let cost = self.distance(FIRST_COST + 8 * cost, SUB_BYTES);
        emit!(self; =>label; sub r15, [rip + cost]; jl =>exit; =>back);
        while let [this, ..] = self.rest {
            if let Some(upper) = this.on_next_page {
                self.check_next_page(upper);
            }
            self.borrow(this);
            let is_inline = match this.inst.op.class() {
                Class::Branch | Class::Jal | Class::Jalr => {
                    self.give_back();
                    self.control(this, block);
                    return stores;
                }
                Class::Integer | Class::Auipc => self.integer(this),
                Class::Load | Class::Store => self.access(this, block),
                Class::Float => self.float(&this.inst),
                Class::Fence => self.fence(&this.inst),
                Class::Lr | Class::Sc | Class::Amo => self.atomic(&this.inst),
                _ => false,
            };
            let count = if is_inline { 1 } else { self.interpret() };
            self.stores -= usize::from(self.is_inline_store(this));
            self.note_written(this.inst.rd);
            self.rest = &self.rest[count..];
        }
        if let Some(last) = instructions.last() {
            self.give_back();
            self.fall_through(last.next(), block);
        }
        stores
    }

    /// Where a jump from outside goes, if one may come to this block.
    fn entry_point(&mut self, block: usize) -> Option<(u16, u32)> {
        let offset = self.plan.instructions_of(block).first()?.offset;
        self.plan.blocks[block].is_entry_point.then_some(())?;
        let start = match self.assignment_of[block] {
            0 => self.asm.labels().resolve_dynamic(self.labels[block]).ok()?,
            _ => {
                let start = self.asm.offset();
                self.assume(0);
                self.jump(offset.into());
                start
            }
        };
        Some((offset, (self.origin + start.0) as u32))
    }

    /// A label that leaves before the present instruction.
    fn exit(&mut self, cause: Cause) -> DynamicLabel {
        let word = exit_word(self.rest[0].offset, (self.rest.len(), self.stores), cause);
        let wanted = (word, self.held);
        match self.exit {
            Some((label, known)) if known == wanted => label,
            _ => {
                let label = self.stub(Stub::Exit(wanted.0));
                self.exit.insert((label, wanted)).0
            }
        }
    }

    fn stub(&mut self, stub: Stub) -> DynamicLabel {
        let label = self.asm.new_dynamic_label();
        self.stubs.push((label, self.assignment, self.held, stub));
        label
    }

    /// Has the interpreter run the present instruction, and the uncommon ones that follow it
    /// closely, with what lies between. Returns how many that is.
    fn interpret(&mut self) -> usize {
        const WIDEST_GAP: usize = 3;
        let mut count = 1;
        for (number, it) in self.rest.iter().enumerate().skip(1) {
            if !it.inst.op.is_common() && it.on_next_page.is_none() {
                count = number + 1;
            } else if may_leave(it) || number - count == WIDEST_GAP {
                break;
            }
        }
        let call = Box::new(Call::new(
            &self.rest[..count],
            (self.rest.len(), self.stores),
        ));
        let address = std::ptr::from_ref(&*call).expose_provenance() as i64;
        self.group = Default::default();
        self.floats.forget(call.touches_flags);
        self.calls.push(call);
        self.give_back();
        let Shared {
            exit, interpret, ..
        } = &mut self.assignments[self.assignment];
        let [exit, routine] =
            [exit, interpret].map(|it| *it.get_or_insert_with(|| self.asm.new_dynamic_label()));
        emit!(self; mov rax, QWORD address; call =>routine; test eax, eax; jnz =>exit);
        count
    }

    fn leave(&mut self, word: u32) {
        self.give_back();
        emit!(self; mov eax, word as i32);
        if self.assignment == 0 {
            return self.jump_out();
        }
        let routine = &mut self.assignments[self.assignment].exit;
        let routine = *routine.get_or_insert_with(|| self.asm.new_dynamic_label());
        emit!(self; jmp =>routine);
    }

    /// Jumps to the way out, which lies outside what the assembler knows.
    fn jump_out(&mut self) {
        const JMP: u8 = 0xe9;
        let distance = self.distance(0, 5);
        self.asm.push(JMP);
        self.asm.push_i32(distance);
    }

    /// How far a place in the arena is from the end of the next instruction, of this length.
    fn distance(&self, place: usize, length: usize) -> i32 {
        const { assert!(arena::FIRST_TABLE < i32::MAX as usize) };
        place as i32 - (self.origin + self.asm.offset().0 + length) as i32
    }

    /// Emits the stubs and the shared routines.
    fn finish(&mut self) {
        while !self.stubs.is_empty() {
            for (label, assignment, held, stub) in std::mem::take(&mut self.stubs) {
                (self.assignment, self.held) = (assignment, held);
                emit!(self; =>label);
                match stub {
                    Stub::Exit(word) => self.leave(word),
                    Stub::Overdraft { back, exit } => emit!(self
                        ; mov rax, r15
                        ; sar rax, 32
                        ; cmp rax, -OVERDRAFT as i32
                        ; jge =>back
                        ; jmp =>exit
                    ),
                    Stub::Jump(offset) => self.jump(offset),
                    Stub::Float { back, exit } => self.prepare_float(back, exit),
                }
            }
        }
        for number in 0..self.assignments.len() {
            let Shared {
                assignment,
                exit,
                interpret,
            } = self.assignments[number];
            if let Some(label) = exit {
                emit!(self; =>label);
                assignment.change_to(&USUAL, &mut self.asm);
                self.jump_out();
            }
            if let Some(label) = interpret {
                emit!(self; =>label);
                assignment.save(&mut self.asm, None);
                emit!(self
                    ; mov rdi, [rbx + scratch::FRAME]
                    ; mov rsi, Rq(RAX)
                    ; mov rdx, r15
                    ; push rcx
                    ; call QWORD [rbx + scratch::INTERPRET]
                    ; pop rcx
                );
                assignment.load(&mut self.asm, None);
                emit!(self; ret);
            }
        }
    }
}
