//! The host-target interface of Spike: commands in `tohost`, answers in `fromhost`.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{exit, is_ram};
use crate::event::HartId;
use crate::machine::{Core, End, Stream};
use crate::memory::PAGE_SIZE;

/// The device and command numbers, which fill the top 16 bits.
const SYSTEM_CALL: u64 = 0x0000;
const CONSOLE_READ: u64 = 0x0100;
const CONSOLE_WRITE: u64 = 0x0101;
const PAYLOAD_BITS: u32 = 48;

const SYS_READ: u64 = 63;
const SYS_WRITE: u64 = 64;
const SYS_EXIT: u64 = 93;
const EBADF: i64 = 9;
const EFAULT: i64 = 14;
const ENOSYS: i64 = 38;

/// Answers kept for a guest that does not clear `fromhost`. Later ones are dropped.
const MAX_ANSWERS: usize = 256;

#[derive(Clone)]
pub struct Htif {
    tohost: u64,
    fromhost: Option<u64>,
    answers: VecDeque<(HartId, u64)>,
    input: Arc<[u8]>,
    consumed: usize,
}

impl Htif {
    /// Serves the doublewords at these physical addresses.
    pub fn new(core: &mut Core, tohost: u64, fromhost: Option<u64>, input: Arc<[u8]>) -> Self {
        core.watch(tohost);
        Self {
            tohost,
            fromhost,
            answers: VecDeque::new(),
            input,
            consumed: 0,
        }
    }

    pub fn poll(&mut self, core: &mut Core) -> Result<(), End> {
        while let Some(hart) = core.take_watched_store() {
            // Programs written for Spike do not fence a command against its arguments.
            core.drain(hart);
            if let Some([command @ (1..)]) = doublewords(core, self.tohost) {
                core.host_write(hart, self.tohost, &[0; 8]);
                self.serve(core, hart, command)?;
            }
        }
        if self.can_answer(core)
            && let Some((fromhost, (hart, answer))) = self.fromhost.zip(self.answers.pop_front())
        {
            core.host_write(hart, fromhost, &answer.to_le_bytes());
        }
        Ok(())
    }

    /// Whether an answer is ready to be given.
    pub fn can_answer(&self, core: &Core) -> bool {
        let is_clear = |fromhost| doublewords(core, fromhost) == Some([0]);
        !self.answers.is_empty() && self.fromhost.is_some_and(is_clear)
    }

    fn serve(&mut self, core: &mut Core, hart: HartId, command: u64) -> Result<(), End> {
        let kind = command >> PAYLOAD_BITS;
        let answer = match kind {
            CONSOLE_WRITE => {
                core.console_mut().write(Stream::Out, &[command as u8]);
                None
            }
            CONSOLE_READ => self.take(1).first().map(|&byte| 0x100 | u64::from(byte)),
            // A negative exit code spills into the device number.
            _ if command & 1 != 0 => return Err(exit(command >> 1)),
            SYSTEM_CALL => {
                self.system_call(core, hart, command)?;
                Some(1)
            }
            _ => return Err(refusal(hart, command, "names no HTIF device")),
        };
        if let Some(answer) = answer.filter(|_| self.answers.len() < MAX_ANSWERS) {
            let answer = kind << PAYLOAD_BITS | answer;
            self.answers.push_back((hart, answer));
        }
        Ok(())
    }

    /// Runs the call whose number and arguments lie at `block`, and puts the result there.
    fn system_call(&mut self, core: &mut Core, hart: HartId, block: u64) -> Result<(), End> {
        let Some([number, first, buffer, length]) = doublewords(core, block) else {
            let why = "is neither an odd exit code nor the address of a system call in RAM";
            return Err(refusal(hart, block, why));
        };
        let result = match (number, first) {
            (SYS_EXIT, code) => return Err(exit(code)),
            (SYS_READ | SYS_WRITE, _) if !is_ram(core, buffer, length) => -EFAULT,
            (SYS_READ, 0) => {
                let bytes = self.take(length as usize);
                core.host_write(hart, buffer, bytes);
                bytes.len() as i64
            }
            (SYS_WRITE, 1) => write(core, Stream::Out, buffer, length),
            (SYS_WRITE, 2) => write(core, Stream::Err, buffer, length),
            (SYS_READ | SYS_WRITE, _) => -EBADF,
            _ => -ENOSYS,
        };
        core.host_write(hart, block, &result.to_le_bytes());
        Ok(())
    }

    fn take(&mut self, most: usize) -> &[u8] {
        let rest = &self.input[self.consumed..];
        let taken = &rest[..most.min(rest.len())];
        self.consumed += taken.len();
        taken
    }
}

fn doublewords<const N: usize>(core: &Core, physical: u64) -> Option<[u64; N]> {
    let mut bytes = [[0; 8]; N];
    core.peek(physical, bytes.as_flattened_mut())
        .then(|| bytes.map(u64::from_le_bytes))
}

fn write(core: &mut Core, stream: Stream, buffer: u64, length: u64) -> i64 {
    let mut page = [0; PAGE_SIZE as usize];
    for done in (0..length).step_by(page.len()) {
        let chunk = &mut page[..(length - done).min(PAGE_SIZE) as usize];
        core.peek(buffer + done, chunk);
        core.console_mut().write(stream, chunk);
    }
    length as i64
}

fn refusal(hart: HartId, command: u64, why: &str) -> End {
    End::Trap(format!(
        "hart {hart} wrote {command:#x} to tohost, which {why}"
    ))
}
