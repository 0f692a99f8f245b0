//! One thread's machine code, decoded once.

use crate::isa::{Class, Inst, Isa, decode};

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
        let loads = |inst: &Inst| matches!(inst.op.class(), Class::Load | Class::Lr);
        let stores = |inst: &Inst| matches!(inst.op.class(), Class::Store | Class::Sc | Class::Amo);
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
        Self {
            origin,
            instructions,
            uses_fcsr: (found.iter())
                .any(|(_, inst)| matches!(inst.op.class(), Class::Float | Class::Csr)),
            bytes: bytes.into(),
            written: found
                .iter()
                .fold(0, |set, (_, inst)| set | 1 << inst.rd.index()),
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
