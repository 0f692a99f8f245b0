//! The platform-level interrupt controller. Context `2h` is hart `h`'s M-mode, `2h + 1` its S-mode.

/// Sources are numbered from 1 to this.
pub const PLIC_SOURCES: u32 = 95;

/// Sets of sources are `u128` masks.
const ALL_SOURCES: u128 = (1 << (PLIC_SOURCES + 1)) - 2;
const MAX_PRIORITY: u32 = 7;

const PENDING: u64 = 0x1000;
const ENABLE: u64 = 0x2000;
const ENABLE_STRIDE: u64 = 0x80;
const CONTEXT: u64 = 0x20_0000;
const CONTEXT_STRIDE: u64 = 0x1000;

#[derive(Clone, Copy, Default)]
struct Context {
    enabled: u128,
    threshold: u8,
}

enum Register {
    Priority { source: usize },
    Pending { shift: u64 },
    Enable { context: usize, shift: u64 },
    Threshold { context: usize },
    Claim { context: usize },
}

#[derive(Clone)]
pub struct Plic {
    priority: [u8; PLIC_SOURCES as usize + 1],
    pending: u128,
    /// Claimed and not yet completed: the gateway forwards no new request.
    claimed: u128,
    contexts: Vec<Context>,
}

impl Plic {
    pub fn new(harts: usize) -> Self {
        Self {
            priority: [0; PLIC_SOURCES as usize + 1],
            pending: 0,
            claimed: 0,
            contexts: vec![Context::default(); 2 * harts],
        }
    }

    /// Shows a level-triggered source to its gateway. A request once made is not taken back.
    pub fn sample(&mut self, source: u32, level: bool) {
        self.pending |= u128::from(level) << source & !self.claimed;
    }

    pub fn is_interrupting(&self, context: usize) -> bool {
        self.most_urgent(context)
            .is_some_and(|source| self.priority[source] > self.contexts[context].threshold)
    }

    pub fn load(&mut self, offset: u64) -> u32 {
        match self.register(offset) {
            Some(Register::Priority { source }) => self.priority[source].into(),
            Some(Register::Pending { shift }) => (self.pending >> shift) as u32,
            Some(Register::Enable { context, shift }) => {
                (self.contexts[context].enabled >> shift) as u32
            }
            Some(Register::Threshold { context }) => self.contexts[context].threshold.into(),
            Some(Register::Claim { context }) => self.most_urgent(context).map_or(0, |source| {
                self.pending &= !(1 << source);
                self.claimed |= 1 << source;
                source as u32
            }),
            None => 0,
        }
    }

    pub fn store(&mut self, offset: u64, value: u32) {
        let priority = (value & MAX_PRIORITY) as u8;
        match self.register(offset) {
            Some(Register::Priority { source }) => self.priority[source] = priority,
            Some(Register::Enable { context, shift }) => {
                let enabled = &mut self.contexts[context].enabled;
                *enabled &= !(u128::from(u32::MAX) << shift);
                *enabled |= u128::from(value) << shift & ALL_SOURCES;
            }
            Some(Register::Threshold { context }) => self.contexts[context].threshold = priority,
            Some(Register::Claim { context }) => {
                let completed = 1u128.checked_shl(value).unwrap_or(0);
                self.claimed &= !(completed & self.contexts[context].enabled);
            }
            Some(Register::Pending { .. }) | None => {}
        }
    }

    /// The pending, enabled source of the highest nonzero priority; the lowest number wins a tie.
    fn most_urgent(&self, context: usize) -> Option<usize> {
        let candidates = self.pending & self.contexts[context].enabled;
        (1..(u128::BITS - candidates.leading_zeros()) as usize)
            .rev()
            .filter(|&source| candidates >> source & 1 != 0 && self.priority[source] > 0)
            .max_by_key(|&source| self.priority[source])
    }

    fn register(&self, offset: u64) -> Option<Register> {
        let context = |index: u64| Some(index as usize).filter(|&i| i < self.contexts.len());
        let shift = |byte: u64| Some(8 * byte).filter(|&bit| bit <= PLIC_SOURCES.into());
        Some(match offset {
            4..PENDING if offset / 4 <= PLIC_SOURCES.into() => Register::Priority {
                source: offset as usize / 4,
            },
            PENDING..ENABLE => Register::Pending {
                shift: shift(offset - PENDING)?,
            },
            ENABLE..CONTEXT => Register::Enable {
                context: context((offset - ENABLE) / ENABLE_STRIDE)?,
                shift: shift(offset % ENABLE_STRIDE)?,
            },
            CONTEXT.. => {
                let context = context((offset - CONTEXT) / CONTEXT_STRIDE)?;
                match offset % CONTEXT_STRIDE {
                    0 => Register::Threshold { context },
                    4 => Register::Claim { context },
                    _ => return None,
                }
            }
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLAIM: u64 = CONTEXT + 4;

    fn plic_with(priorities: &[(u32, u32)]) -> Plic {
        let mut plic = Plic::new(1);
        for word in 0..3 {
            plic.store(ENABLE + 4 * word, u32::MAX);
        }
        for &(source, priority) in priorities {
            plic.store(4 * u64::from(source), priority);
            plic.sample(source, true);
        }
        plic
    }

    #[test]
    fn claims_go_by_priority_then_by_number() {
        let mut plic = plic_with(&[(3, 1), (95, 5), (40, 5), (7, 0)]);
        assert_eq!([(); 4].map(|()| plic.load(CLAIM)), [40, 95, 3, 0]);
    }

    #[test]
    fn the_threshold_masks_the_line_but_not_a_claim() {
        let mut plic = plic_with(&[(3, 2)]);
        assert!(plic.is_interrupting(0));
        plic.store(CONTEXT, 2);
        assert!(!plic.is_interrupting(0));
        assert_eq!(plic.load(CLAIM), 3);
    }

    #[test]
    fn a_claimed_source_is_silent_until_completed() {
        let mut plic = plic_with(&[(3, 2)]);
        plic.load(CLAIM);
        plic.store(CLAIM, u32::MAX);
        plic.sample(3, true);
        assert!(!plic.is_interrupting(0));
        plic.store(CLAIM, 3);
        plic.sample(3, true);
        assert!(plic.is_interrupting(0));
    }

    #[test]
    fn every_offset_is_safe_to_touch() {
        let mut plic = Plic::new(2);
        for offset in (0..super::super::Device::Plic.size()).step_by(4) {
            plic.store(offset, u32::MAX);
            plic.load(offset);
        }
        assert_eq!(plic.load(ENABLE), u32::MAX - 1);
    }
}
