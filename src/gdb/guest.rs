//! The stopped machine, as GDB reads and writes it.
//!
//! Reading must not perform a buffered access, so it shows a [`Preview`]: what the hart would have
//! if its buffer were performed now.

use std::collections::BTreeMap;

use super::arch::{FCSR, FFLAGS, FRM, Register};
use super::stops::Stops;
use crate::elf::Image;
use crate::event::HartId;
use crate::isa::Reg;
use crate::machine::{Core, End, GuestProcess, Platform, Preview};
use crate::source::Symbolizer;

const FFLAGS_MASK: u8 = 0x1f;
const FRM_MASK: u8 = 0x07;
const FRM_SHIFT: u8 = 5;

pub struct Guest<'a> {
    pub core: &'a mut Core,
    pub platform: &'a dyn Platform,
    pub stops: &'a mut Stops,
    end: &'a End,
    previews: BTreeMap<HartId, Preview>,
}

impl<'a> Guest<'a> {
    pub fn new(
        core: &'a mut Core,
        platform: &'a dyn Platform,
        stops: &'a mut Stops,
        end: &'a End,
    ) -> Self {
        Self {
            core,
            platform,
            stops,
            end,
            previews: BTreeMap::new(),
        }
    }

    /// The harts that have had something to run.
    pub fn harts(&self) -> Vec<HartId> {
        let used = |&hart: &HartId| self.core.is_running(hart) || self.core.harts[hart].retired > 0;
        (0..self.core.harts.len()).filter(used).collect()
    }

    pub fn read_register(&mut self, hart: HartId, register: Register) -> Option<u64> {
        let state = &(self.previews.entry(hart))
            .or_insert_with(|| self.core.preview(hart))
            .hart;
        Some(match register {
            Register::Plain(reg) => state.get(reg),
            Register::Pc => state.pc,
            Register::Csr(FFLAGS) => state.fflags.into(),
            Register::Csr(FRM) => state.frm.into(),
            Register::Csr(FCSR) => (state.frm << FRM_SHIFT | state.fflags).into(),
            Register::Vector(_) => return None,
            Register::Csr(number) if state.vectors.csr(number).is_some() => {
                state.vectors.csr(number)?
            }
            Register::Csr(number) => {
                let csrs = self.platform.privileged_registers(self.core, hart);
                csrs.iter().find(|csr| csr.number == number)?.value
            }
        })
    }

    /// Privileged registers cannot be written.
    pub fn write_register(&mut self, hart: HartId, register: Register, value: u64) -> Option<()> {
        if self.read_register(hart, register)? == value {
            return Some(());
        }
        self.previews.clear();
        self.core.settle(hart);
        let (state, byte) = (&mut self.core.harts[hart], value as u8);
        match register {
            Register::Plain(reg) => state.set(reg, value),
            Register::Pc => state.pc = value & !1,
            Register::Csr(FFLAGS) => state.fflags = byte & FFLAGS_MASK,
            Register::Csr(FRM) => state.frm = byte & FRM_MASK,
            Register::Csr(FCSR) => {
                (state.frm, state.fflags) = (byte >> FRM_SHIFT, byte & FFLAGS_MASK)
            }
            Register::Csr(number) if state.vectors.csr(number).is_some() => {
                state.vectors.set_csr(number, value)
            }
            Register::Csr(_) | Register::Vector(_) => return None,
        }
        Some(())
    }

    pub fn read_vector(&mut self, hart: HartId, number: u8) -> Option<Vec<u8>> {
        let preview = (self.previews.entry(hart)).or_insert_with(|| self.core.preview(hart));
        let vectors = &mut preview.hart.vectors;
        let vlenb = vectors.vlenb().max(1);
        Some(vectors.bytes_mut().chunks(vlenb).nth(number.into())?.into())
    }

    pub fn write_vector(&mut self, hart: HartId, number: u8, bytes: &[u8]) -> Option<()> {
        self.read_vector(hart, number)
            .filter(|old| old.len() == bytes.len())?;
        self.previews.clear();
        self.core.settle(hart);
        let registers = self.core.harts[hart].vectors.bytes_mut();
        registers[usize::from(number) * bytes.len()..][..bytes.len()].copy_from_slice(bytes);
        Some(())
    }

    /// Reads up to the first byte that is not in RAM. Reading a device would change it.
    pub fn read_memory(&mut self, hart: HartId, start: u64, length: usize) -> Vec<u8> {
        let preview = (self.previews.entry(hart)).or_insert_with(|| self.core.preview(hart));
        let byte =
            |address| preview.byte(self.core, self.platform.resolve(self.core, hart, address)?);
        (start..=u64::MAX).take(length).map_while(byte).collect()
    }

    pub fn write_memory(&mut self, hart: HartId, start: u64, bytes: &[u8]) -> Option<()> {
        self.previews.clear();
        (start..=u64::MAX)
            .zip(bytes)
            .try_for_each(|(address, &byte)| {
                let physical = self.platform.resolve(self.core, hart, address)?;
                self.core.host_write(hart, physical, &[byte]).then_some(())
            })
    }

    /// The auxiliary vector on the stack of a Linux process that has yet to start. From it GDB
    /// learns where the program and its dynamic linker lie.
    pub fn auxiliary_vector(&mut self) -> Vec<u8> {
        let stack = self.core.harts[0].get(Reg::x(2));
        let mut words = (stack..).step_by(8).map_while(|address| {
            let bytes = self.read_memory(0, address, 8).try_into().ok()?;
            Some(u64::from_le_bytes(bytes))
        });
        let arguments = words.next().unwrap_or_default();
        let mut words = words
            .skip(arguments as usize + 1)
            .skip_while(|&w| w != 0)
            .skip(1);
        let mut vector = Vec::new();
        while let (Some(key @ 1..), Some(value)) = (words.next(), words.next()) {
            vector.extend([key, value]);
        }
        vector
            .into_iter()
            .chain([0, 0])
            .flat_map(u64::to_le_bytes)
            .collect()
    }

    /// What `info threads` adds to a hart.
    pub fn summary(&self, hart: HartId) -> String {
        let state = if self.core.is_running(hart) {
            ""
        } else {
            ", idle"
        };
        let process = self.process(hart).map_or(String::new(), |process| {
            format!(", process {} {:?}", process.id, process.program)
        });
        match self.core.harts[hart].buffer.requests().len() {
            0 => format!("hart {hart}{process}{state}"),
            buffered => format!("hart {hart}{process}{state}, {buffered} buffered"),
        }
    }

    fn process(&self, hart: HartId) -> Option<GuestProcess> {
        self.platform.process_of(self.core.thread_on(hart))
    }

    /// Answers a `monitor` command.
    pub fn monitor(&self, command: &str) -> String {
        match command.trim() {
            "where" => {
                let places = self.platform.whereabouts(self.core, self.end);
                match self.end {
                    End::Trap(why) | End::Error(why) => format!("{why}\n{places}"),
                    _ => places,
                }
            }
            "buffers" => self.buffers(),
            "symbols" => self.symbol_commands(),
            _ => "monitor where    where each hart or thread is, and why the run ended\n\
                  monitor buffers  the accesses that each hart has issued and not yet performed\n\
                  monitor symbols  the commands that load the symbols of each program and library"
                .into(),
        }
    }

    /// GDB finds only the first program's files by itself.
    fn symbol_commands(&self) -> String {
        let command = |image: &Image| {
            format!(
                "add-symbol-file {:?} -o {:#x}\n",
                image.elf.path(),
                image.bias
            )
        };
        self.platform.images().iter().map(command).collect()
    }

    fn buffers(&self) -> String {
        let mut lines = Vec::new();
        for hart in &self.core.harts {
            let images =
                (self.process(hart.id)).map_or_else(|| self.platform.images(), |it| it.images);
            let symbols = Symbolizer::new(&images);
            lines.extend(hart.buffer.requests().iter().map(|request| {
                let (op, place) = (request.op.mnemonic(), symbols.describe(request.pc));
                format!("hart {}: {op} {:#x} at {place}", hart.id, request.address)
            }));
        }
        if lines.is_empty() {
            return "every buffer is empty".into();
        }
        lines.join("\n")
    }
}
