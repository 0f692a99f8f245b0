//! Every choice of a run: which hart goes next, what is delayed, and what a load reads.
//!
//! The machine puts each choice to a [`Policy`]. [`Random`] draws the answers from a seed,
//! [`Directed`] forces one order of a few accesses, and [`Replay`] narrows another policy to the
//! reorderings that a failure needs.

mod dice;
mod directed;
mod directive;
mod policy;
mod profile;
mod random;
pub mod replay;

pub use dice::{Dice, mix};
pub use directed::Directed;
pub use directive::{Directive, Fate, Target};
pub use policy::{
    Access, Action, Choice, Delay, Interest, Policy, Progress, SliceStart, Tracking, View,
};
pub use profile::{Contact, Profile, SiteCounts};
pub use random::{Effort, Random};
pub use replay::Replay;
