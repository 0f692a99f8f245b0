//! Walks a guest's call stack.
//!
//! `.eh_frame` or `.debug_frame` says how to leave a frame. Much C code for RISC-V has neither,
//! so a function's prologue is read instead.

use gimli::{
    BaseAddresses, CfaRule, CieOrFde, DebugFrame, EhFrame, FrameDescriptionEntry, RegisterRule,
    UnwindContext, UnwindSection,
};

use super::debug_info::{instruction_at, section};
use super::{Module, Reader, Symbolizer};
use crate::elf::Elf;
use crate::isa::{Op, Reg};

const MAX_DEPTH: usize = 256;
/// How far into a function its prologue is looked for.
const MAX_PROLOGUE: u64 = 4096;
const FRAME_POINTER: Reg = Reg::x(8);

/// How to get from a frame to its caller's.
struct Rule {
    /// The caller's stack pointer is this register plus this offset.
    base: (usize, i64),
    /// Registers that were saved, at offsets from the caller's stack pointer.
    saved: Vec<(usize, i64)>,
    return_address: usize,
}

impl Symbolizer {
    /// `pc`, then each caller's return address. `registers` holds `x0` to `x31`, and `read`
    /// gives the doubleword at a guest address.
    pub fn unwind(
        &self,
        pc: u64,
        mut registers: [u64; 32],
        mut read: impl FnMut(u64) -> Option<u64>,
    ) -> Vec<u64> {
        let mut stack = vec![pc];
        let mut inside = pc;
        while stack.len() < MAX_DEPTH {
            let innermost = stack.len() == 1;
            // With nothing known, as after a call through a null pointer, `ra` is the best guess.
            let rule = self.rule(inside).or_else(|| innermost.then(Rule::leaf));
            let caller = rule.and_then(|rule| rule.apply(&mut registers, innermost, &mut read));
            let Some(caller) = caller.filter(|&caller| self.find(caller).is_some()) else {
                break;
            };
            stack.push(caller);
            inside = caller.wrapping_sub(1);
        }
        stack
    }

    fn rule(&self, pc: u64) -> Option<Rule> {
        let (module, pc) = self.find(pc)?;
        let tables = module.call_frames.get_or_init(|| CallFrames::load(module));
        let described = tables.eh.rule(pc).or_else(|| tables.debug.rule(pc));
        described.or_else(|| Rule::from_prologue(module, pc))
    }
}

impl Rule {
    fn leaf() -> Self {
        Self {
            base: (Reg::SP.index(), 0),
            saved: Vec::new(),
            return_address: Reg::RA.index(),
        }
    }

    fn from_prologue(module: &Module, pc: u64) -> Option<Self> {
        let (elf, start) = (&module.image.elf, module.symbol_at(pc)?.address);
        let mut rule = Self::leaf();
        let mut frame_size = 0;
        let mut at = 0;
        while at < (pc - start).min(MAX_PROLOGUE) {
            let inst = instruction_at(elf, start + at)?;
            at += u64::from(inst.len);
            if inst.rs1 != Reg::SP {
                continue;
            }
            let offset = i64::from(inst.imm);
            match (inst.op, inst.rd, inst.rs2) {
                (Op::Addi, Reg::SP, _) if offset < 0 => {
                    frame_size -= offset;
                    if rule.base.0 == Reg::SP.index() {
                        rule.base.1 = frame_size;
                    }
                }
                (Op::Addi, FRAME_POINTER, _) if offset == frame_size => {
                    rule.base = (FRAME_POINTER.index(), 0);
                }
                (Op::Sd, _, saved @ (Reg::RA | FRAME_POINTER)) if !rule.saves(saved.index()) => {
                    rule.saved.push((saved.index(), offset - frame_size));
                }
                _ => {}
            }
        }
        Some(rule)
    }

    fn saves(&self, register: usize) -> bool {
        self.saved.iter().any(|&(saved, _)| saved == register)
    }

    /// Turns the registers into the caller's and gives the return address.
    fn apply(
        &self,
        registers: &mut [u64; 32],
        innermost: bool,
        read: &mut impl FnMut(u64) -> Option<u64>,
    ) -> Option<u64> {
        let top = registers.get(self.base.0)?.wrapping_add_signed(self.base.1);
        let has_frame = top > registers[Reg::SP.index()] && self.saves(self.return_address);
        if !innermost && !has_frame {
            return None;
        }
        for &(register, offset) in &self.saved {
            if let Some(register) = registers.get_mut(register) {
                *register = read(top.wrapping_add_signed(offset))?;
            }
        }
        registers[Reg::SP.index()] = top;
        registers.get(self.return_address).copied()
    }
}

/// One ELF's call frame information.
pub(super) struct CallFrames {
    eh: Table<EhFrame<Reader>>,
    debug: Table<DebugFrame<Reader>>,
}

impl CallFrames {
    fn load(module: &Module) -> Self {
        Self {
            eh: Table::load(&module.image.elf, ".eh_frame"),
            debug: Table::load(module.described(), ".debug_frame"),
        }
    }
}

struct Table<S> {
    section: S,
    bases: BaseAddresses,
    /// By address.
    functions: Vec<FrameDescriptionEntry<Reader>>,
}

impl<S: UnwindSection<Reader> + From<Reader>> Table<S> {
    fn load(elf: &Elf, name: &str) -> Self {
        let (data, address) = section(elf, name);
        let (section, bases) = (
            S::from(data),
            BaseAddresses::default().set_eh_frame(address),
        );
        let mut functions = Vec::new();
        let mut entries = section.entries(&bases);
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry {
                functions.extend(partial.parse(S::cie_from_offset));
            }
        }
        functions.sort_by_key(|function| function.initial_address());
        Self {
            section,
            bases,
            functions,
        }
    }

    fn rule(&self, pc: u64) -> Option<Rule> {
        let after = self
            .functions
            .partition_point(|f| f.initial_address() <= pc);
        let function = self.functions[..after].last().filter(|f| f.contains(pc))?;
        let mut context = UnwindContext::new();
        let row = function.unwind_info_for_address(&self.section, &self.bases, &mut context, pc);
        let row = row.ok()?;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else {
            return None;
        };
        let saved = row.registers().filter_map(|(register, rule)| match rule {
            RegisterRule::Offset(offset) => Some((register.0.into(), *offset)),
            _ => None,
        });
        Some(Rule {
            base: (register.0.into(), offset),
            saved: saved.collect(),
            return_address: function.cie().return_address_register().0.into(),
        })
    }
}
