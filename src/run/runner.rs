//! One machine that runs seed after seed of a guest.

use super::{Error, Guest, Outcome};
use crate::check::Checker;
use crate::machine::{End, Hooks, Machine};

pub struct Runner<'g> {
    guest: &'g Guest,
    pub machine: Machine,
}

impl<'g> Runner<'g> {
    pub fn new(guest: &'g Guest) -> Result<Self, Error> {
        Ok(Self {
            guest,
            machine: guest.boot()?,
        })
    }

    /// Runs the part that all seeds share, so that [`Self::run`] can be called many times.
    pub fn prepare(&mut self, hooks: &mut Hooks) {
        self.checked(hooks, |machine, hooks| machine.prepare(hooks));
    }

    /// Runs a seed from the snapshot. The hooks see nothing of what came before it.
    pub fn run(&mut self, seed: u64, hooks: &mut Hooks) -> End {
        self.checked(hooks, |machine, hooks| machine.run(seed, hooks))
    }

    /// Runs a seed from the first instruction, with no snapshot, and describes its end.
    pub fn run_once(&mut self, seed: u64, hooks: &mut Hooks) -> Result<Outcome, Error> {
        let end = self.run(seed, hooks);
        self.outcome(seed, end)
    }

    /// Describes the run that has just ended.
    pub fn outcome(&self, seed: u64, end: End) -> Result<Outcome, Error> {
        let mut outcome = self.brief_outcome(seed, end.clone())?;
        if !matches!(end, End::Exit(_) | End::Cut) {
            outcome.whereabouts = (self.machine.platform).whereabouts(&self.machine.core, &end);
        }
        Ok(outcome)
    }

    /// The same without its whereabouts, which take long to find.
    pub fn brief_outcome(&self, seed: u64, end: End) -> Result<Outcome, Error> {
        Outcome::new(&self.machine, seed, end).map_err(|message| {
            let path = self.guest.elf.path().display();
            Error::new(format!("{path}: seed {seed}: {message}"))
        })
    }

    /// Adds the guest's own checker and fences to the hooks. A caller's fences replace the guest's.
    fn checked<T>(
        &mut self,
        hooks: &mut Hooks,
        run: impl FnOnce(&mut Machine, &mut Hooks) -> T,
    ) -> T {
        let mut checker = (self.guest.check).then(|| Checker::new(self.guest.settings.model));
        let mut hooks = hooks.reborrow();
        if let Some(checker) = &mut checker {
            hooks.observers.push(checker);
        }
        if hooks.fences.is_empty() {
            hooks.fences = &self.guest.fences;
        }
        run(&mut self.machine, &mut hooks)
    }
}
