//! The two meanings of `lw.aq`, `sw.rl` and their like.

use super::compile::Program;
use super::{Mode, Options, Outcome, load, search};
use crate::isa::Isa;
use std::path::Path;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Annotations {
    /// As herd7 reads them, and as the public corpus needs.
    #[default]
    Rcpc,
    /// They are the instructions of Zalasr, which are RCsc.
    Zalasr,
}

impl Annotations {
    pub(super) fn isa(self) -> Isa {
        match self {
            Self::Rcpc => Isa::LITMUS,
            Self::Zalasr => Isa::ALL,
        }
    }
}

/// Whether the outcome has a state that Zalasr's instructions may not reach.
pub fn depends_on_rcpc(
    path: &Path,
    program: &Program,
    outcome: &Outcome,
    options: &Options,
) -> bool {
    // The two differ only by rule 7, which orders a release before an acquire.
    let may_differ = options.annotations == Annotations::Rcpc
        && program
            .threads
            .iter()
            .any(|code| code.may_pair_plain_annotations);
    let exhaustive = Options {
        mode: Mode::Exhaustive,
        check: false,
        witness: false,
        ..options.clone()
    };
    may_differ && {
        let program = load(path, Annotations::Zalasr).ok();
        let allowed = program.and_then(|program| search::run(&program, &exhaustive).ok());
        allowed.is_none_or(|it| {
            outcome
                .states
                .keys()
                .any(|state| !it.states.contains_key(state))
        })
    }
}
