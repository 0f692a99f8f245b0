//! One thread's machine code, decoded once.

use crate::isa::{Class, Inst, Isa, Op, decode};

/// An instruction, and what the thread may still do once it has come to it.
#[derive(Clone, Copy, Debug)]
pub struct Decoded {
    pub inst: Inst,
    pub may_load: bool,
    pub may_store: bool,
}

#[derive(Debug)]
pub struct Code {
    origin: u64,
    /// By halfword.
    instructions: Vec<Option<Decoded>>,
    /// The registers that any instruction writes, as a set of `Reg::index`.
    pub written: u64,
    /// Whether any instruction may change `fcsr`.
    pub uses_fcsr: bool,
    /// Whether it has a release and an acquire, one of which is a plain load or store.
    pub may_pair_plain_annotations: bool,
    pub bytes: Vec<u8>,
}

impl Code {
    pub fn decode(bytes: &[u8], origin: u64) -> Self {
        let mut found = Vec::new();
        let mut offset = 0;
        while offset < bytes.len() {
            let word = bytes[offset..].iter().take(4).rev();
            let inst = decode(
                word.fold(0, |bits, &byte| bits << 8 | u32::from(byte)),
                Isa::LITMUS,
            );
            found.extend(inst.map(|inst| (offset / 2, inst)));
            offset += inst.map_or(2, |inst| inst.len.into());
        }
        let loads =
            |inst: &Inst| matches!(inst.op.class(), Class::Load | Class::Lr | Class::VectorLoad);
        let stores = |inst: &Inst| inst.op.class().stores();
        let last =
            |wanted: &dyn Fn(&Inst) -> bool| found.iter().rposition(|(_, inst)| wanted(inst));
        // Before a jump that may go back, any of the thread's instructions may lie ahead.
        let last_loop = last(&|inst| match inst.op.class() {
            Class::Branch | Class::Jal => inst.imm <= 0,
            class => class == Class::Jalr,
        });
        let [last_load, last_store] =
            [last(&loads), last(&stores)].map(|it| it.and(it.max(last_loop)));
        let mut instructions = vec![None; bytes.len().div_ceil(2)];
        for (number, &(halfword, inst)) in found.iter().enumerate() {
            instructions[halfword] = Some(Decoded {
                inst,
                may_load: Some(number) <= last_load,
                may_store: Some(number) <= last_store,
            });
        }
        let has = |wanted: fn(&Inst) -> bool| last(&wanted).is_some();
        Self {
            may_pair_plain_annotations: has(|it| it.aq)
                && has(|it| it.rl)
                && has(|it| (it.aq || it.rl) && !it.op.class().is_atomic()),
            origin,
            instructions,
            uses_fcsr: (found.iter()).any(|(_, inst)| {
                matches!(inst.op.class(), Class::Float | Class::Csr | Class::Vector)
            }),
            bytes: bytes.into(),
            written: found.iter().fold(0, |set, (_, inst)| {
                let upper = if inst.op == Op::AmocasQ {
                    inst.rd.partner()
                } else {
                    inst.rd
                };
                set | 1 << inst.rd.index() | 1 << upper.index()
            }),
        }
    }

    pub fn origin(&self) -> u64 {
        self.origin
    }

    #[inline]
    pub fn at(&self, pc: u64) -> Option<&Decoded> {
        let halfword = usize::try_from(pc.wrapping_sub(self.origin) / 2).ok()?;
        self.instructions.get(halfword)?.as_ref()
    }

    /// A thread ends after its last instruction, or by `ret` with `ra` still zero, as in herd.
    #[inline]
    pub fn is_end(&self, pc: u64) -> bool {
        pc == self.origin + 2 * self.instructions.len() as u64 || pc == 0
    }
}
