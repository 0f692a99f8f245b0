//! SiFive's test finisher, through which a guest switches the board off.

const FINISHER_FAIL: u16 = 0x3333;
pub const FINISHER_PASS: u16 = 0x5555;
pub const FINISHER_RESET: u16 = 0x7777;

/// What a guest can ask of the finisher.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finish {
    Pass,
    Fail(u16),
    Reset,
}

#[derive(Clone, Default)]
pub struct Finisher(Option<Finish>);

impl Finisher {
    /// The first command stands.
    pub fn store(&mut self, offset: u64, size: u8, value: u64) {
        let code = if size == 4 { (value >> 16) as u16 } else { 0 };
        self.0 = self.0.or(match (offset, value as u16) {
            (0, FINISHER_PASS) => Some(Finish::Pass),
            (0, FINISHER_FAIL) => Some(Finish::Fail(code)),
            (0, FINISHER_RESET) => Some(Finish::Reset),
            _ => None,
        });
    }

    pub fn finish(&self) -> Option<Finish> {
        self.0
    }
}
