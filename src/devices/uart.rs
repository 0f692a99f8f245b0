//! A 16550A UART whose line is infinitely fast.
//!
//! Sending never waits, and the next byte of input arrives as soon as the last was read. A driver
//! that sets the FIFOs up goes on to discard what has arrived, so from then on the line is silent
//! until the driver enables the receiver's interrupt or polls it. No input is lost.

use std::collections::VecDeque;
use std::sync::Arc;

const DATA: u64 = 0;
const IER: u64 = 1;
const IIR_FCR: u64 = 2;
const LCR: u64 = 3;
const MCR: u64 = 4;
const LSR: u64 = 5;
const MSR: u64 = 6;
const SCRATCH: u64 = 7;

const IER_RECEIVED: u8 = 0x01;
const IER_EMPTY: u8 = 0x02;
const IIR_NONE: u8 = 0x01;
const IIR_EMPTY: u8 = 0x02;
const IIR_RECEIVED: u8 = 0x04;
const IIR_FIFOS: u8 = 0xc0;
const FCR_ENABLE: u8 = 0x01;
const FCR_CLEAR_RECEIVER: u8 = 0x02;
const LCR_DLAB: u8 = 0x80;
const MCR_LOOPBACK: u8 = 0x10;
const LSR_TRANSMITTER_IDLE: u8 = 0x60;
/// Carrier detect, data set ready and clear to send.
const MSR_CONNECTED: u8 = 0xb0;
const FIFO_DEPTH: usize = 16;

/// A driver polls once it has read the line's status straight after the last time this often.
const POLLS: u8 = 8;

#[derive(Clone, Default)]
pub struct Uart {
    input: Arc<[u8]>,
    consumed: usize,
    /// What has come after `input`, and is not yet read.
    typed: VecDeque<u8>,
    /// The FIFOs have been set up. Repeated reads of the status are counted from there.
    was_set_up: bool,
    polls: u8,
    read_status_last: bool,
    /// Bytes sent in loopback mode and not yet read.
    looped: VecDeque<u8>,
    divisor: [u8; 2],
    ier: u8,
    lcr: u8,
    mcr: u8,
    scratch: u8,
    fifos: bool,
    /// The transmitter has emptied, and the guest has not acknowledged that.
    emptied: bool,
}

impl Uart {
    pub fn new(input: Arc<[u8]>) -> Self {
        Self {
            input,
            ..Self::default()
        }
    }

    pub fn is_interrupting(&self) -> bool {
        self.interrupt() != IIR_NONE
    }

    pub fn awaits_input(&self) -> bool {
        self.is_listening() && self.unread().is_none()
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.typed.extend(bytes);
    }

    pub fn load(&mut self, offset: u64) -> u8 {
        let is_poll = std::mem::replace(&mut self.read_status_last, offset == LSR) && offset == LSR;
        self.polls = self.polls.saturating_add(is_poll.into());
        match offset {
            DATA | IER if self.lcr & LCR_DLAB != 0 => self.divisor[offset as usize],
            DATA => {
                let byte = self.received();
                if byte.is_some() && self.looped.pop_front().is_none() {
                    match self.consumed < self.input.len() {
                        true => self.consumed += 1,
                        false => drop(self.typed.pop_front()),
                    }
                }
                byte.unwrap_or(0)
            }
            IER => self.ier,
            IIR_FCR => {
                let interrupt = self.interrupt();
                self.emptied &= interrupt != IIR_EMPTY;
                interrupt | if self.fifos { IIR_FIFOS } else { 0 }
            }
            LCR => self.lcr,
            MCR => self.mcr,
            LSR => LSR_TRANSMITTER_IDLE | u8::from(self.received().is_some()),
            // OUT2, OUT1, RTS and DTR come back as DCD, RI, CTS and DSR.
            MSR if self.is_looping() => {
                (self.mcr & 0x0c) << 4 | (self.mcr & 0x02) << 3 | (self.mcr & 0x01) << 5
            }
            MSR => MSR_CONNECTED,
            SCRATCH => self.scratch,
            _ => 0,
        }
    }

    pub fn store(&mut self, offset: u64, value: u8, output: &mut Vec<u8>) {
        self.read_status_last = false;
        match offset {
            DATA | IER if self.lcr & LCR_DLAB != 0 => self.divisor[offset as usize] = value,
            DATA => {
                if !self.is_looping() {
                    output.push(value);
                } else if self.looped.len() < FIFO_DEPTH {
                    self.looped.push_back(value);
                }
                self.emptied = true;
            }
            IER => {
                self.emptied |= value & !self.ier & IER_EMPTY != 0;
                self.ier = value & 0x0f;
            }
            IIR_FCR => {
                (self.was_set_up, self.polls) = (true, 0);
                self.fifos = value & FCR_ENABLE != 0;
                if value & FCR_CLEAR_RECEIVER != 0 {
                    self.looped.clear();
                }
            }
            LCR => self.lcr = value,
            MCR => self.mcr = value & 0x1f,
            SCRATCH => self.scratch = value,
            _ => {}
        }
    }

    fn is_looping(&self) -> bool {
        self.mcr & MCR_LOOPBACK != 0
    }

    fn is_listening(&self) -> bool {
        self.ier & IER_RECEIVED != 0 || self.polls >= POLLS
    }

    fn unread(&self) -> Option<&u8> {
        self.input.get(self.consumed).or(self.typed.front())
    }

    fn received(&self) -> Option<u8> {
        let is_open = !self.is_looping() && (!self.was_set_up || self.is_listening());
        let line = self.unread().filter(|_| is_open);
        self.looped.front().or(line).copied()
    }

    fn interrupt(&self) -> u8 {
        if self.ier & IER_RECEIVED != 0 && self.received().is_some() {
            IIR_RECEIVED
        } else if self.ier & IER_EMPTY != 0 && self.emptied {
            IIR_EMPTY
        } else {
            IIR_NONE
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn setting_the_divisor_sends_nothing() {
        let (mut uart, mut output) = (Uart::default(), Vec::new());
        for (offset, value) in [(LCR, LCR_DLAB), (DATA, 3), (LCR, 3), (DATA, b'a')] {
            uart.store(offset, value, &mut output);
        }
        assert_eq!(output, b"a");
    }

    #[test]
    fn input_arrives_in_order_and_then_stops() {
        let mut uart = Uart::new(Arc::from(*b"hi"));
        let read = [LSR, DATA, DATA, LSR, DATA].map(|offset| uart.load(offset));
        assert_eq!(read, [0x61, b'h', b'i', 0x60, 0]);
    }

    #[test]
    fn a_driver_that_empties_the_receiver_as_it_starts_loses_nothing() {
        let mut uart = Uart::new(Arc::from(*b"a"));
        uart.receive(b"b");
        uart.store(IIR_FCR, FCR_ENABLE, &mut Vec::new());
        assert_eq!([LSR, DATA].map(|at| uart.load(at)), [0x60, 0]);
        assert!((0..=POLLS).any(|_| uart.load(LSR) & 1 != 0));
        assert_eq!([DATA, DATA].map(|at| uart.load(at)), *b"ab");
        assert!(uart.awaits_input());
    }

    #[test]
    fn reading_the_cause_acknowledges_an_empty_transmitter() {
        let mut uart = Uart::default();
        uart.store(IER, IER_EMPTY, &mut Vec::new());
        assert_eq!(uart.load(IIR_FCR), IIR_EMPTY);
        assert!(!uart.is_interrupting());
        uart.store(DATA, b'a', &mut Vec::new());
        assert!(uart.is_interrupting());
    }

    #[test]
    fn loopback_keeps_bytes_off_the_line() {
        let (mut uart, mut output) = (Uart::new(Arc::from(*b"x")), Vec::new());
        uart.store(MCR, MCR_LOOPBACK | 0x0a, &mut output);
        uart.store(DATA, b'a', &mut output);
        assert_eq!([MSR, DATA, LSR].map(|at| uart.load(at)), [0x90, b'a', 0x60]);
        assert!(output.is_empty());
    }
}
