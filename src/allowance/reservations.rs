//! Finds LR/SC sequences in bytes that may hold data too. Their annotations show which toolchain
//! made them.

use crate::isa::{self, Class, Inst, Isa};

pub const AMO_OPCODE: u8 = 0x2f;

/// The longest sequence that is sure to succeed has 16 instructions.
const MAX_DISTANCE: usize = 16 * 4;

/// An LR and the next SC through the same register.
pub struct Pair {
    pub lr: Inst,
    pub sc: Inst,
    /// Where the two lie in the bytes.
    pub offsets: (usize, usize),
}

impl Pair {
    /// No correct toolchain writes this, as `.aq` on an SC promises nothing without `.rl`.
    pub fn has_lone_acquire(&self) -> bool {
        self.sc.aq && !self.sc.rl
    }

    pub fn has_lone_release(&self) -> bool {
        self.lr.rl && !self.lr.aq
    }

    /// If GCC 12 wrote it: where the instruction lies that may lack its annotation.
    pub fn weak_half(&self) -> Option<usize> {
        match (self.lr.aq || self.lr.rl || self.sc.rl, self.sc.aq) {
            (true, _) => None,
            (false, true) => Some(self.offsets.0),
            (false, false) => Some(self.offsets.1),
        }
    }
}

/// Random bytes look like a pair about once in 2^35 places.
pub fn pairs(code: &[u8]) -> impl Iterator<Item = Pair> {
    let atomic = move |offset: usize, class| {
        let bits = code.get(offset..)?.first_chunk()?;
        let is_atomic = bits[0] & 0x7f == AMO_OPCODE;
        let inst = is_atomic.then(|| isa::decode(u32::from_le_bytes(*bits), Isa::ALL))??;
        (inst.op.class() == class).then_some(inst)
    };
    let candidates = memchr::memchr2_iter(AMO_OPCODE, AMO_OPCODE | 0x80, code);
    candidates
        .filter(|at| at % 2 == 0)
        .filter_map(move |first| {
            let lr = atomic(first, Class::Lr)?;
            let mut later = (first + 4..first + MAX_DISTANCE).step_by(2);
            later.find_map(|offset| {
                let sc = atomic(offset, Class::Sc).filter(|sc| sc.rs1 == lr.rs1)?;
                Some(Pair {
                    lr,
                    sc,
                    offsets: (first, offset),
                })
            })
        })
}
