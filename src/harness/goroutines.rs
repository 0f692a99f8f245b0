//! Tells whether a Go test starts a goroutine. Its threads say nothing: the runtime always has some.

use crate::allowance::functions::targets;
use crate::elf::{Elf, Image, Symbol};
use crate::machine::Machine;
use crate::site::Site;
use std::ops::Range;
use std::sync::Arc;

/// How the names start of what a `go` statement calls, and of the runtime's own wrapper for one.
/// The linker's trampolines add a suffix.
const STARTERS: [&str; 2] = ["runtime.newproc", "sync.(*WaitGroup).Go"];

/// Every test runs these. The last starts a goroutine only to pass on a foreign context's end.
const PLUMBING: [&str; 3] = [
    "runtime.",
    "testing.",
    "context.(*cancelCtx).propagateCancel",
];

/// Each test has a goroutine of the harness, but only this lets two of them run at once.
const PARALLEL: &str = "testing.(*T).Parallel";

pub struct Goroutines {
    /// The functions that may start one, sorted.
    functions: Vec<Range<Site>>,
    /// How many sites had run at the latest look.
    sites: u64,
}

impl Goroutines {
    /// `None` if the program has no symbols, or has C code, which may start threads of its own.
    pub fn of(elf: &Arc<Elf>) -> Option<Self> {
        if elf.symbol(STARTERS[0]).is_none() || elf.symbol("x_cgo_init").is_some() {
            return None;
        }
        let functions = || elf.symbols().iter().filter(|it| it.is_function);
        let is_starter = |it: &&Symbol| STARTERS.iter().any(|name| it.name.starts_with(name));
        let starters: Vec<u64> = functions()
            .filter(is_starter)
            .map(|it| it.address)
            .collect();
        let may_start = |it: &&Symbol| {
            let is_plumbing = PLUMBING.iter().any(|name| it.name.starts_with(name));
            let called = || targets(elf, it.address..it.address.saturating_add(it.size));
            it.name == PARALLEL || !is_plumbing && called().any(|to| starters.contains(&to))
        };
        let image = Image {
            elf: elf.clone(),
            bias: 0,
        };
        let sites = |it: &Symbol| Site::in_image(&image, it.address).map(|at| at..at.plus(it.size));
        let mut functions: Vec<_> = functions().filter(may_start).filter_map(sites).collect();
        functions.sort_unstable_by_key(|it| it.start);
        Some(Self {
            functions,
            sites: 0,
        })
    }

    /// Whether such a function has run so far. It stores its return address, so it has a site.
    pub fn may_have_started(&mut self, machine: &Machine) -> bool {
        let is_inside = |site: Site| {
            let at = self.functions.partition_point(|it| it.end <= site);
            self.functions.get(at).is_some_and(|it| it.contains(&site))
        };
        let is_new = std::mem::replace(&mut self.sites, machine.own_sites()) != machine.own_sites();
        is_new && machine.sites().any(is_inside)
    }
}
