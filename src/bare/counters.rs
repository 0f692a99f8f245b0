//! `mcycle` and `minstret`. Every instruction takes one cycle; the other counters stay zero.

const CYCLE: u16 = 0;
const INSTRET: u16 = 2;

/// Both counters, indexed like the bits of `mcountinhibit`. `retired` is the hart's own count.
#[derive(Clone, Default)]
pub struct Counters {
    /// A stopped counter's value, or how far a running one is ahead of `retired`.
    bases: [u64; 2],
    inhibit: u64,
}

impl Counters {
    pub fn get(&self, counter: u16, retired: u64) -> u64 {
        slot(counter).map_or(0, |slot| {
            self.bases[slot].wrapping_add(self.counted(counter, retired))
        })
    }

    /// The instruction that writes a counter does not count.
    pub fn set(&mut self, counter: u16, value: u64, retired: u64) {
        if let Some(slot) = slot(counter) {
            self.bases[slot] = value.wrapping_sub(self.counted(counter, retired + 1));
        }
    }

    pub fn inhibit(&self) -> u64 {
        self.inhibit
    }

    pub fn set_inhibit(&mut self, inhibit: u64, retired: u64) {
        let values = [CYCLE, INSTRET].map(|counter| (counter, self.get(counter, retired + 1)));
        self.inhibit = inhibit & (1 << CYCLE | 1 << INSTRET);
        for (counter, value) in values {
            self.set(counter, value, retired);
        }
    }

    fn counted(&self, counter: u16, retired: u64) -> u64 {
        retired * (!self.inhibit >> counter & 1)
    }
}

fn slot(counter: u16) -> Option<usize> {
    [CYCLE, INSTRET].iter().position(|&known| known == counter)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_inhibited_counter_keeps_its_value() {
        let mut counters = Counters::default();
        counters.set(INSTRET, 100, 9);
        counters.set_inhibit(1 << INSTRET, 14);
        assert_eq!(counters.get(INSTRET, 50), 105);
        assert_eq!(counters.get(CYCLE, 50), 50);
        counters.set_inhibit(0, 59);
        assert_eq!(counters.get(INSTRET, 62), 107);
    }
}
