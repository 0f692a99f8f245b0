//! Synchronous exceptions.

use std::fmt;

/// Why an access is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Fetch,
    Load,
    /// A store, AMO or SC.
    Store,
}

impl Intent {
    pub fn access_fault(self, address: u64) -> Exception {
        let cause = match self {
            Self::Fetch => Cause::InstructionAccessFault,
            Self::Load => Cause::LoadAccessFault,
            Self::Store => Cause::StoreAccessFault,
        };
        Exception::new(cause, address)
    }

    pub fn page_fault(self, address: u64) -> Exception {
        let cause = match self {
            Self::Fetch => Cause::InstructionPageFault,
            Self::Load => Cause::LoadPageFault,
            Self::Store => Cause::StorePageFault,
        };
        Exception::new(cause, address)
    }

    pub fn misaligned(self, address: u64) -> Exception {
        let cause = match self {
            Self::Fetch => Cause::InstructionAddressMisaligned,
            Self::Load => Cause::LoadAddressMisaligned,
            Self::Store => Cause::StoreAddressMisaligned,
        };
        Exception::new(cause, address)
    }
}

/// The exception codes of `mcause`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    InstructionAddressMisaligned = 0,
    InstructionAccessFault = 1,
    IllegalInstruction = 2,
    Breakpoint = 3,
    LoadAddressMisaligned = 4,
    LoadAccessFault = 5,
    StoreAddressMisaligned = 6,
    StoreAccessFault = 7,
    EcallFromU = 8,
    EcallFromS = 9,
    EcallFromM = 11,
    InstructionPageFault = 12,
    LoadPageFault = 13,
    StorePageFault = 15,
}

impl Cause {
    pub fn code(self) -> u64 {
        self as u64
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InstructionAddressMisaligned => "instruction address misaligned",
            Self::InstructionAccessFault => "instruction access fault",
            Self::IllegalInstruction => "illegal instruction",
            Self::Breakpoint => "breakpoint",
            Self::LoadAddressMisaligned => "load address misaligned",
            Self::LoadAccessFault => "load access fault",
            Self::StoreAddressMisaligned => "store/AMO address misaligned",
            Self::StoreAccessFault => "store/AMO access fault",
            Self::EcallFromU => "environment call from U-mode",
            Self::EcallFromS => "environment call from S-mode",
            Self::EcallFromM => "environment call from M-mode",
            Self::InstructionPageFault => "instruction page fault",
            Self::LoadPageFault => "load page fault",
            Self::StorePageFault => "store/AMO page fault",
        })
    }
}

/// An exception, with the value for `mtval` or `stval`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exception {
    pub cause: Cause,
    pub value: u64,
}

impl Exception {
    pub fn new(cause: Cause, value: u64) -> Self {
        Self { cause, value }
    }

    /// The machine fills in the instruction's bits.
    pub fn illegal() -> Self {
        Self::new(Cause::IllegalInstruction, 0)
    }
}
