//! The seed's random streams.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// A probability, in 65,536ths.
pub type Chance = u32;

pub const ALWAYS: Chance = 1 << 16;

/// One ChaCha stream of a seed.
#[derive(Clone)]
pub struct Dice(ChaCha8Rng);

impl Dice {
    pub fn new(seed: u64, stream: u64) -> Self {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(stream);
        Self(generator)
    }

    /// Moves to the start of another stream of the same seed.
    pub fn jump(&mut self, stream: u64) {
        self.0.set_stream(stream);
        self.0.set_word_pos(0);
    }

    pub fn bits(&mut self) -> u64 {
        self.0.next_u64()
    }

    #[inline]
    pub fn chance(&mut self, chance: Chance) -> bool {
        chance != 0 && self.0.next_u32() % ALWAYS < chance
    }

    #[inline]
    pub fn below(&mut self, count: usize) -> usize {
        ((u64::from(self.0.next_u32()) * count as u64) >> 32) as usize
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        items.shuffle(&mut self.0);
    }

    /// A number from 2^`low` to below 2^`high`, every order of magnitude as likely as another.
    #[inline]
    pub fn magnitude(&mut self, low: u32, high: u32) -> u64 {
        let least = 1 << (low + self.below((high - low) as usize) as u32);
        least + (u64::from(self.0.next_u32()) & (least - 1))
    }
}

/// Scrambles two numbers into one. With a key from [`Dice`], this makes a choice that stays the
/// same however many other choices came before it.
#[inline]
pub fn mix(key: u64, value: u64) -> u64 {
    let wide = u128::from(key ^ value.wrapping_mul(0x9e37_79b9_7f4a_7c15)) * 0xd6e8_feb8_6659_fd93;
    (wide >> 64) as u64 ^ wide as u64
}

/// Whether the choice of [`mix`] falls within `chance`.
#[inline]
pub fn keyed_chance(key: u64, value: u64, chance: Chance) -> bool {
    ((mix(key, value) >> 20) as u32 % ALWAYS) < chance
}
