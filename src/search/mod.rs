//! Directed search: from the accesses of one run, predicts the reorderings that others could show.
//!
//! A [`Recorder`] finds the accesses that race. A [`Prediction`] pairs up those that nothing keeps
//! in order, and writes a [`Trial`] for each order worth forcing. Nothing here runs a guest.

mod candidates;
mod clock;
mod graph;
mod orders;
mod predict;
mod recorder;
mod script;
pub mod seed;

pub use candidates::Pair;
pub use predict::{Kind, Prediction, Trial};
pub use recorder::Recorder;
pub use script::Script;
pub use seed::Subject;
