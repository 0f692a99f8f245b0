//! The parameters that a seed draws for itself.

use crate::sched::dice::{ALWAYS, Chance, Dice};

/// How much of a run goes to reordering at sites that are not rare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Effort {
    /// At first four instructions in a hundred are tracked, which takes most of the time.
    Full,
    /// A sixteenth of that, so that a long run soon reaches its late phases.
    Light,
}

/// How some accesses are singled out: every access of some sites, and others one by one.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Selection {
    pub sites: Chance,
    pub accesses: Chance,
}

impl Selection {
    fn draw(dice: &mut Dice, choices: &[(u32, u32)]) -> Self {
        let (sites, accesses) = dice.pick(choices);
        Self {
            sites: sites * ALWAYS / 16,
            accesses: accesses * ALWAYS / 16,
        }
    }
}

/// One way to look for bugs. The default looks for none, and depends on no seed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Strategy {
    /// Keys the choices that are made per site.
    pub key: u64,
    /// A turn lasts below 2^`quantum` instructions.
    pub(super) quantum: u32,
    /// A site is cold for its first so many runs.
    pub(super) cold_runs: u32,
    /// The chance of a burst at a site's `n`th run while cold is this over `n`.
    pub(super) cold: Chance,
    /// The chance of a burst at a site's `n`th shared access is this over `n`, plus `steady`.
    pub(super) shared: Chance,
    pub(super) steady: Chance,
    /// Sites that are not rare start bursts while the tracked instructions number less than this,
    /// plus `share` in 2,048 of all. What they find grows at best in step with the share, so one
    /// that varied with the seed would only make some runs slow.
    pub(super) budget: u64,
    pub(super) share: u64,
    /// One burst lasts until this many instructions have run.
    pub(super) opening_burst: u64,
    /// Bursts last below 2^`burst` shared accesses.
    pub(super) burst: u32,
    /// For how many instructions a hart is tracked after a shared access.
    pub(super) tracking: u32,
    /// The chance of a switch after a tracked shared access.
    pub(super) switch: Chance,
    /// The chance that such a switch also keeps the hart away for long.
    pub(super) pause: Chance,
    pub(super) late_stores: Selection,
    pub(super) late_loads: Selection,
    pub(super) early_loads: Selection,
    /// An access is held for below 2^`hold` instructions.
    pub(super) hold: u32,
    /// The further chance that an access of a rare site is held, for below 2^`rare_hold`.
    pub(super) late_rare: Chance,
    pub(super) rare_hold: u32,
    /// The chance that a hart stays away as long after such an access: a change point, as in PCT.
    pub(super) pause_rare: Chance,
    /// The chance that a hart waits for a held access that it needs, rather than cut the hold short.
    pub(super) wait: Chance,
    /// Whether stores to the stack are held after tracking ends, which slows the hart.
    pub(super) holds_stack: bool,
    /// The chance that tracking undoes the direct stores just before it.
    pub(super) undo: Chance,
    pub(super) sc_failure: Chance,
    /// Sleeps end together at multiples of this many nanoseconds, as under Linux's timer slack.
    timer_slack: u64,
    /// Whether a hart may be stopped for long with a store held.
    pub(super) freezes: bool,
}

impl Strategy {
    /// The stream of the seed that draws the strategy.
    const STREAM: u64 = 0;

    /// One seed in four runs old code, from three lines in four. The default runs none.
    pub fn keeps_old_code(&self, line: Option<u64>) -> bool {
        match line {
            None => self.key % 4 == 1,
            Some(line) => !crate::sched::mix(self.key, line).is_multiple_of(4),
        }
    }

    pub fn draw(seed: u64, effort: Effort) -> Self {
        let dice = &mut Dice::new(seed, Self::STREAM);
        let fraction = |dice: &mut Dice, of: &[u32]| ALWAYS.checked_div(dice.pick(of)).unwrap_or(0);
        Self {
            key: dice.bits(),
            quantum: dice.pick(&[8, 11, 13, 15, 16, 18]),
            cold_runs: dice.pick(&[1, 2, 2, 4, 16]),
            cold: fraction(dice, &[1, 2]),
            shared: fraction(dice, &[1, 2]),
            steady: fraction(dice, &[4, 8, 16]),
            budget: dice.pick(&[1024, 2048, 4096]),
            share: match effort {
                Effort::Full => 80,
                Effort::Light => 5,
            },
            // No bound, so that every execution has a seed; but long ones are rare, being slow.
            opening_burst: match dice.chance(ALWAYS / 32) {
                true => 1024 << dice.bits().leading_zeros().min(48),
                false => 0,
            },
            burst: dice.pick(&[4, 5, 5, 6]),
            tracking: dice.pick(&[16, 24, 32, 96]),
            switch: fraction(dice, &[2, 3, 4, 8]),
            pause: fraction(dice, &[0, 0, 16, 4, 2]),
            late_stores: Selection::draw(dice, &[(0, 0), (4, 0), (8, 0), (6, 1), (0, 4), (0, 8)]),
            late_loads: Selection::draw(dice, &[(0, 0), (4, 1), (8, 0), (0, 4), (0, 8)]),
            early_loads: Selection::draw(dice, &[(0, 1), (8, 0), (6, 2), (0, 8), (0, 12)]),
            hold: dice.pick(&[8, 11, 14, 18, 22]),
            late_rare: fraction(dice, &[0, 4, 2, 2]),
            rare_hold: dice.pick(&[14, 20, 24, 24]),
            pause_rare: fraction(dice, &[0, 16, 6, 3]),
            wait: dice.pick(&[2, 3, 4, 4]) * ALWAYS / 4,
            holds_stack: dice.chance(ALWAYS / 8),
            undo: fraction(dice, &[1, 1, 2, 0]),
            sc_failure: fraction(dice, &[0, 32, 8]),
            timer_slack: dice.pick(&[0, 0, 50_000, 50_000, 50_000, 200_000, 1_000_000]),
            freezes: dice.chance(ALWAYS * 3 / 4) && effort == Effort::Full,
        }
    }

    /// How long after its deadline a sleep ends.
    pub fn lateness(&self, deadline: u64) -> u64 {
        (self
            .key
            .wrapping_sub(deadline)
            .checked_rem(self.timer_slack))
        .unwrap_or(0)
    }
}
