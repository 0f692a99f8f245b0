//! Every choice of a run: which hart goes next, what is delayed, and what a load reads.
//!
//! Most of a run is *calm*: a hart runs in order, and on private pages untracked. Some accesses
//! start a *storm*. For its next so many shared accesses, every hart that makes one runs in a
//! *window*: dependencies are tracked, accesses are held back, loads go early and harts switch
//! often. Storms favour sites that have seldom run, so a bug with one chance gets its share of
//! them. Each seed draws its own [`Strategy`] for all of this, and learns nothing from other seeds.

mod dice;
mod sites;
mod storm;
mod strategy;
mod turns;

pub use dice::Dice;
pub use storm::{Progress, Storms};
pub use strategy::Strategy;
pub use turns::Turns;
