//! Enumerates the choices within one transition by running it again and again.

use crate::litmus::system::Choices;
use crate::rvwmo::{MAX_VERSIONS, Request};

/// An odometer whose digits appear as the engine asks for choices.
#[derive(Default)]
pub struct Script {
    /// Each choice, and the number of alternatives.
    digits: Vec<(usize, usize)>,
    position: usize,
    /// The next load may read only the newest version.
    pub newest_only: bool,
    /// Some load had as many versions as the engine offers, so older ones may have been hidden.
    pub saw_most_versions: bool,
}

impl Script {
    pub fn choose(&mut self, count: usize) -> usize {
        if count == 1 {
            return 0;
        }
        if self.position == self.digits.len() {
            self.digits.push((0, count));
        }
        self.position += 1;
        self.digits[self.position - 1].0
    }

    /// Moves on to the next combination of choices. After the last, returns false and is as new.
    pub fn advance(&mut self) -> bool {
        self.position = 0;
        while let Some((choice, count)) = self.digits.pop() {
            if choice + 1 < count {
                self.digits.push((choice + 1, count));
                return true;
            }
        }
        false
    }
}

impl Choices for Script {
    fn version(&mut self, count: usize) -> usize {
        self.saw_most_versions |= count >= MAX_VERSIONS;
        self.choose(count)
    }

    fn allows_early_load(&self) -> bool {
        !self.newest_only
    }

    fn sc_fails(&mut self) -> bool {
        self.choose(2) == 1
    }

    /// Every access is buffered: performing it is a separate choice.
    fn due(&mut self, _request: &Request) -> u64 {
        1
    }
}
