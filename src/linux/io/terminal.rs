//! Pseudo-terminals: line editing, echo, the signals of special keys, and job control.

use std::collections::VecDeque;
use std::path::Path;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Events, FileId, Object, OpenFiles, OpenFlags};
use crate::linux::call::{Call, Reply, Stop};
use crate::linux::errno::*;
use crate::linux::kernel::Kernel;
use crate::linux::process::Pid;
use crate::linux::signal::{
    Info, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH, Target,
};
use crate::linux::task::{Sleep, Wait};
use crate::linux::time::SECOND;
use crate::machine::Core;

/// The device number of `/dev/pts/N` has this as its major part.
pub const TERMINAL_MAJOR: u64 = 136;
const MAX_TERMINALS: u32 = 256;
/// How many bytes wait in each direction, and how long a line may be.
const CAPACITY: usize = 64 << 10;
const MAX_LINE: usize = 4095;

// The flags that have an effect, and the places of the special characters.
const INLCR: u32 = 0o100;
const IGNCR: u32 = 0o200;
const ICRNL: u32 = 0o400;
const OPOST_ONLCR: u32 = 0o5;
const ISIG: u32 = 0o1;
const ICANON: u32 = 0o2;
const ECHO: u32 = 0o10;
const ECHONL: u32 = 0o100;
const NOFLSH: u32 = 0o200;
const TOSTOP: u32 = 0o400;
const ECHOCTL: u32 = 0o1000;
const SIGNAL_KEYS: [(usize, u8); 3] = [(0, SIGINT), (1, SIGQUIT), (10, SIGTSTP)];
const VERASE: usize = 2;
const VKILL: usize = 3;
const VEOF: usize = 4;
const VTIME: usize = 5;
const VMIN: usize = 6;
const VEOL: usize = 11;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Master,
    Slave,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Termios {
    input: u32,
    output: u32,
    control: u32,
    local: u32,
    discipline: u8,
    keys: [u8; 19],
}

/// What `stty sane` sets.
const SANE: Termios = Termios {
    input: 0o2400,
    output: OPOST_ONLCR,
    control: 0o277,
    local: 0o105_073,
    discipline: 0,
    keys: [
        3, 28, 127, 21, 4, 0, 1, 0, 17, 19, 26, 0, 18, 15, 23, 22, 0, 0, 0,
    ],
};

#[derive(Clone)]
pub struct Terminal {
    /// The master's file, even once that is closed.
    master: FileId,
    is_hung_up: bool,
    slaves: Vec<FileId>,
    has_had_slave: bool,
    is_locked: bool,
    /// After `tcflow(TCOOFF)`.
    is_suspended: bool,
    settings: Termios,
    window: [u16; 4],
    /// The session that it controls, and that session's foreground group.
    control: Option<(Pid, Pid)>,
    /// The line that is being typed.
    line: Vec<u8>,
    /// Whole lines for the slave. An empty one is an end of file.
    input: VecDeque<Vec<u8>>,
    output: VecDeque<u8>,
}

impl Terminal {
    fn has(&self, local_flag: u32) -> bool {
        self.settings.local & local_flag != 0
    }

    fn unread(&self) -> usize {
        self.input.iter().map(Vec::len).sum()
    }

    fn is_full(&self) -> bool {
        self.unread() + self.input.len() >= CAPACITY
    }

    fn show(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if byte == b'\n' && self.settings.output & OPOST_ONLCR == OPOST_ONLCR {
                self.output.push_back(b'\r');
            }
            self.output.push_back(byte);
        }
    }

    fn echo(&mut self, byte: u8) {
        let is_control = byte.is_ascii_control() && !matches!(byte, b'\n' | b'\t');
        match self.has(ECHO) || byte == b'\n' && self.has(ECHONL) && self.has(ICANON) {
            true if self.output.len() >= CAPACITY => {}
            true if is_control && self.has(ECHOCTL) => self.show(&[b'^', byte ^ 0x40]),
            true => self.show(&[byte]),
            false => {}
        }
    }

    fn erase(&mut self, count: usize) {
        for _ in 0..count {
            if self.line.pop().is_some() && self.has(ECHO) && self.output.len() < CAPACITY {
                self.show(b"\x08 \x08");
            }
        }
    }

    fn flush_input(&mut self) {
        self.line.clear();
        self.input.clear();
    }

    /// Takes one typed byte, and returns the signal that it stands for.
    fn press(&mut self, byte: u8) -> Option<u8> {
        let Termios { input, keys, .. } = self.settings;
        let byte = match byte {
            b'\r' if input & IGNCR != 0 => return None,
            b'\r' if input & ICRNL != 0 => b'\n',
            b'\n' if input & INLCR != 0 => b'\r',
            other => other,
        };
        let is = |key: usize| byte != 0 && byte == keys[key];
        if let Some(&(_, signal)) = SIGNAL_KEYS.iter().find(|key| self.has(ISIG) && is(key.0)) {
            if !self.has(NOFLSH) {
                self.flush_input();
            }
            self.echo(byte);
            return Some(signal);
        }
        match () {
            () if !self.has(ICANON) => {
                self.echo(byte);
                match self.input.back_mut() {
                    Some(last) => last.push(byte),
                    None => self.input.push_back(vec![byte]),
                }
            }
            () if is(VERASE) => self.erase(1),
            () if is(VKILL) => self.erase(self.line.len()),
            () if is(VEOF) => self.input.push_back(std::mem::take(&mut self.line)),
            () if byte == b'\n' || is(VEOL) => {
                self.echo(byte);
                self.line.push(byte);
                self.input.push_back(std::mem::take(&mut self.line));
            }
            () if self.line.len() < MAX_LINE => {
                self.echo(byte);
                self.line.push(byte);
            }
            () => {}
        }
        None
    }

    fn configure(&mut self, settings: Termios) {
        self.settings = settings;
        if !self.has(ICANON) {
            let all: Vec<u8> = self
                .input
                .drain(..)
                .flatten()
                .chain(self.line.drain(..))
                .collect();
            self.input.extend(Some(all).filter(|all| !all.is_empty()));
        }
    }

    fn has_input(&self) -> bool {
        let least = usize::from(self.settings.keys[VMIN]);
        let waits_for_more =
            !self.has(ICANON) && self.settings.keys[VTIME] == 0 && self.unread() < least;
        !self.input.is_empty() && !waits_for_more
    }
}

impl OpenFiles {
    fn terminal(&mut self, number: u32) -> &mut Terminal {
        (self.terminals.get_mut(&number)).expect("a terminal outlives its files")
    }

    pub(super) fn terminal_id(&self, number: u32) -> FileId {
        self.terminals[&number].master
    }

    /// The numbers in `/dev/pts`.
    pub fn terminal_numbers(&self) -> impl Iterator<Item = u32> {
        let open = self.terminals.iter().filter(|(_, it)| !it.is_hung_up);
        open.map(|(&number, _)| number)
    }

    /// A session's controlling terminal, and its foreground group.
    pub fn terminal_of(&self, session: Pid) -> Option<(u32, Pid)> {
        self.terminals.iter().find_map(|(&number, terminal)| {
            let (_, group) = terminal.control.filter(|control| control.0 == session)?;
            Some((number, group))
        })
    }

    pub(super) fn unread_on_terminal(&self, number: u32, side: Side) -> usize {
        match side {
            Side::Master => self.terminals[&number].output.len(),
            Side::Slave => self.terminals[&number].unread(),
        }
    }

    pub(super) fn terminal_readiness(&self, number: u32, side: Side) -> Events {
        let (terminal, mut events) = (&self.terminals[&number], Events::empty());
        match side {
            Side::Master => {
                events.set(Events::IN, !terminal.output.is_empty());
                events.set(Events::OUT, !terminal.is_full());
                events.set(
                    Events::HANG_UP,
                    terminal.has_had_slave && terminal.slaves.is_empty(),
                );
            }
            Side::Slave if terminal.is_hung_up => {
                events = Events::IN | Events::OUT | Events::ERROR | Events::HANG_UP
            }
            Side::Slave => {
                events.set(Events::IN, terminal.has_input());
                events.set(
                    Events::OUT,
                    !terminal.is_suspended && terminal.output.len() < CAPACITY,
                );
            }
        }
        events
    }
}

impl Kernel {
    /// Takes the terminal from a session whose leader has ended.
    pub fn end_session(&mut self, core: &mut Core, leader: Pid) {
        if let Some((number, foreground)) = self.files.terminal_of(leader) {
            self.files.terminal(number).control = None;
            self.signal_group(core, foreground, SIGHUP);
        }
    }

    fn terminal_changed(&mut self, core: &mut Core, number: u32) {
        let terminal = &self.files.terminals[&number];
        for file in [&terminal.slaves[..], &[terminal.master]].concat() {
            self.files.add_edge(file, Events::IN | Events::OUT);
        }
        self.wake_file_waiters(core);
    }
}

impl Call<'_> {
    /// `/dev/ptmx`.
    pub fn open_master(&mut self, flags: OpenFlags) -> Result<u64, Errno> {
        let files = &self.kernel.files;
        let number = (0..MAX_TERMINALS).find(|it| !files.terminals.contains_key(it));
        let (number, master) = (number.ok_or(ENOSPC)?, files.next_id());
        let fd = self.open(
            Object::Terminal(number, Side::Master),
            flags,
            Path::new("/dev/ptmx").into(),
        )?;
        let terminal = Terminal {
            master,
            is_hung_up: false,
            slaves: Vec::new(),
            has_had_slave: false,
            is_locked: true,
            is_suspended: false,
            settings: SANE,
            window: [0; 4],
            control: None,
            line: Vec::new(),
            input: VecDeque::new(),
            output: VecDeque::new(),
        };
        self.kernel.files.terminals.insert(number, terminal);
        Ok(fd)
    }

    pub fn open_slave(&mut self, number: u32, flags: OpenFlags) -> Result<u64, Errno> {
        let (terminal, file) = (
            &self.kernel.files.terminals[&number],
            self.kernel.files.next_id(),
        );
        require(!terminal.is_locked && !terminal.is_hung_up, EIO)?;
        let path = format!("/dev/pts/{number}");
        let fd = self.open(
            Object::Terminal(number, Side::Slave),
            flags,
            Path::new(&path).into(),
        )?;
        self.lock_file(file);
        let terminal = self.kernel.files.terminal(number);
        terminal.slaves.push(file);
        terminal.has_had_slave = true;
        if flags.readable() && !flags.contains(OpenFlags::NO_CONTROLLING_TERMINAL) {
            // A process that cannot have it as its terminal just has it open.
            let _ = self.take_control(number);
        }
        Ok(fd)
    }

    fn take_control(&mut self, number: u32) -> Result<(), Errno> {
        let (session, group) = (self.process().session, self.process().group);
        let own = self.kernel.files.terminal_of(session).map(|it| it.0);
        let control = &mut self.kernel.files.terminal(number).control;
        require(
            session == self.pid && (own == Some(number) || own.is_none() && control.is_none()),
            EPERM,
        )?;
        control.get_or_insert((session, group));
        Ok(())
    }

    pub(super) fn close_terminal(&mut self, number: u32, side: Side, file: FileId) {
        let terminal = self.kernel.files.terminal(number);
        terminal.slaves.retain(|&slave| slave != file);
        terminal.is_hung_up |= side == Side::Master;
        let is_unused = terminal.is_hung_up && terminal.slaves.is_empty();
        if let Some((leader, _)) = terminal.control.take_if(|_| side == Side::Master) {
            for signal in [SIGHUP, SIGCONT] {
                (self.kernel).send(
                    self.core,
                    Info::from_kernel(signal),
                    Target::process(leader),
                );
            }
        }
        match is_unused {
            true => drop(self.kernel.files.terminals.remove(&number)),
            false => self.kernel.terminal_changed(self.core, number),
        }
    }

    /// Stops a background job that touches its terminal, with `SIGTTIN` or `SIGTTOU`.
    fn require_foreground(&mut self, number: u32, signal: u8) -> Result<(), Stop> {
        let (process, control) = (self.process(), self.kernel.files.terminals[&number].control);
        let group = process.group;
        if control.is_none_or(|it| it.0 != process.session || it.1 == group) {
            return Ok(());
        } else if process.signals.ignores(signal) || self.thread().signals.blocks(signal) {
            return Ok(require(signal == SIGTTOU, EIO)?);
        }
        require(!self.kernel.is_orphaned(group), EIO)?;
        self.kernel.signal_group(self.core, group, signal);
        require(self.interruption() != Some(false), EINTR)?;
        Err(Stop::NoReturn)
    }

    pub(super) fn read_terminal(
        &mut self,
        number: u32,
        side: Side,
        count: usize,
    ) -> Result<Vec<u8>, Stop> {
        if side == Side::Slave {
            self.require_foreground(number, SIGTTIN)?;
        }
        let terminal = self.kernel.files.terminal(number);
        let keys = terminal.settings.keys;
        let bytes = match side {
            _ if count == 0 => Vec::new(),
            Side::Master if terminal.output.is_empty() => {
                let is_deserted = terminal.has_had_slave && terminal.slaves.is_empty();
                return Err(if is_deserted { EIO } else { EAGAIN }.into());
            }
            Side::Master => terminal
                .output
                .drain(..count.min(terminal.output.len()))
                .collect(),
            Side::Slave if terminal.is_hung_up => Vec::new(),
            Side::Slave
                if terminal.has_input() || !terminal.has(ICANON) && terminal.unread() >= count =>
            {
                let mut line = terminal.input.pop_front().unwrap_or_default();
                if line.len() > count {
                    terminal.input.push_front(line.split_off(count));
                }
                line
            }
            Side::Slave if terminal.has(ICANON) || keys[VMIN] > 0 => return Err(EAGAIN.into()),
            Side::Slave => {
                let wait = Wait::Transfer(terminal.slaves[0], Events::IN);
                let deadline = self.deadline_after(u64::from(keys[VTIME]) * SECOND / 10);
                return match self.has_passed(deadline) {
                    true => Ok(Vec::new()),
                    false => Err(Stop::Sleep(Sleep::new(wait, deadline))),
                };
            }
        };
        self.kernel.terminal_changed(self.core, number);
        Ok(bytes)
    }

    pub(super) fn write_terminal(
        &mut self,
        number: u32,
        side: Side,
        bytes: &[u8],
    ) -> Result<usize, Stop> {
        if side == Side::Slave && self.kernel.files.terminal(number).has(TOSTOP) {
            self.require_foreground(number, SIGTTOU)?;
        }
        let terminal = self.kernel.files.terminal(number);
        require(!terminal.is_hung_up, EIO)?;
        let used = match side {
            Side::Master => terminal.unread() + terminal.input.len(),
            Side::Slave if terminal.is_suspended => CAPACITY,
            Side::Slave => terminal.output.len(),
        };
        let bytes = &bytes[..bytes.len().min(CAPACITY.saturating_sub(used))];
        require(!bytes.is_empty(), EAGAIN)?;
        let mut signals = Vec::new();
        match side {
            Side::Master => signals.extend(bytes.iter().filter_map(|&byte| terminal.press(byte))),
            Side::Slave => terminal.show(bytes),
        }
        for signal in signals {
            self.signal_foreground(number, signal);
        }
        self.kernel.terminal_changed(self.core, number);
        Ok(bytes.len())
    }

    fn signal_foreground(&mut self, number: u32, signal: u8) {
        if let Some((_, group)) = self.kernel.files.terminal(number).control {
            self.kernel.signal_group(self.core, group, signal);
        }
    }

    pub(super) fn control_terminal(
        &mut self,
        number: u32,
        side: Side,
        request: u32,
        argument: u64,
    ) -> Reply {
        const TCGETS: u32 = 0x5401;
        const TCSETS: u32 = 0x5402;
        const TCSETSF: u32 = 0x5404;
        const TCSBRK: u32 = 0x5409;
        const TCXONC: u32 = 0x540a;
        const TCFLSH: u32 = 0x540b;
        const TIOCSCTTY: u32 = 0x540e;
        const TIOCGPGRP: u32 = 0x540f;
        const TIOCSPGRP: u32 = 0x5410;
        const TIOCOUTQ: u32 = 0x5411;
        const TIOCGWINSZ: u32 = 0x5413;
        const TIOCSWINSZ: u32 = 0x5414;
        const TIOCNOTTY: u32 = 0x5422;
        const TCSBRKP: u32 = 0x5425;
        const TIOCGSID: u32 = 0x5429;
        const TIOCGPTPEER: u32 = 0x5441;
        const TIOCSPTLCK: u32 = 0x4004_5431;
        const TIOCGPTN: u32 = 0x8004_5430;
        if side == Side::Slave && matches!(request, TCSETS..=TCSETSF | TCFLSH | TIOCSPGRP) {
            self.require_foreground(number, SIGTTOU)?;
        }
        let session = self.process().session;
        let terminal = self.kernel.files.terminal(number);
        require(!terminal.is_hung_up, EIO)?;
        let (settings, window, control) = (terminal.settings, terminal.window, terminal.control);
        let is_own = control.is_some_and(|control| control.0 == session);
        match (request, side) {
            (TCGETS, _) => self.put(argument, settings)?,
            (TCSETS..=TCSETSF, _) => {
                let settings = self.get(argument)?;
                let terminal = self.kernel.files.terminal(number);
                if request == TCSETSF {
                    terminal.flush_input();
                }
                terminal.configure(settings);
            }
            // What has been written has arrived, so there is nothing to drain.
            (TCSBRK | TCSBRKP, _) => {}
            (TCXONC, Side::Slave) if argument < 2 => {
                terminal.is_suspended = argument == 0;
                self.kernel.terminal_changed(self.core, number);
            }
            (TCXONC, _) => require(argument < 4, EINVAL)?,
            (TIOCOUTQ, _) => self.put(argument, 0_u32)?,
            (TCFLSH, _) if argument > 2 => return Err(EINVAL.into()),
            (TCFLSH, _) if argument == 1 => {}
            (TCFLSH, Side::Master) => terminal.output.clear(),
            (TCFLSH, Side::Slave) => terminal.flush_input(),
            (TIOCSCTTY, _) => self.take_control(number)?,
            (TIOCGPGRP | TIOCGSID, Side::Slave) | (TIOCSPGRP | TIOCNOTTY, _) if !is_own => {
                return Err(ENOTTY.into());
            }
            (TIOCGPGRP, _) => self.put(argument, control.map_or(0, |it| it.1))?,
            (TIOCGSID, _) => self.put(argument, control.ok_or(ENOTTY)?.0)?,
            (TIOCSPGRP, _) => {
                let group: Pid = self.get(argument)?;
                require(group as i32 >= 0, EINVAL)?;
                let (_, member) = self.kernel.members(group).next().ok_or(ESRCH)?;
                require(member.session == session, EPERM)?;
                self.kernel.files.terminal(number).control = Some((session, group));
            }
            (TIOCNOTTY, _) => self.kernel.end_session(self.core, self.pid),
            (TIOCGWINSZ, _) => self.put(argument, window)?,
            (TIOCSWINSZ, _) => {
                let new = self.get(argument)?;
                self.kernel.files.terminal(number).window = new;
                if new != window {
                    self.signal_foreground(number, SIGWINCH);
                }
            }
            (TIOCGPTN, Side::Master) => self.put(argument, number)?,
            (TIOCSPTLCK, Side::Master) => {
                self.kernel.files.terminal(number).is_locked = self.get::<u32>(argument)? != 0;
            }
            (TIOCGPTPEER, Side::Master) => {
                return Ok(self.open_slave(number, OpenFlags::from_bits_truncate(argument as u32))?);
            }
            _ => return Err(ENOTTY.into()),
        }
        self.kernel.wake_file_waiters(self.core);
        Ok(0)
    }
}
