//! Finds the memory on which each thread can run to its end alone.

use crate::litmus::compile::Program;
use crate::litmus::system::{Choices, System};
use crate::rvwmo::{Config, Request};

const MAX_STEPS: usize = 4096;

/// For each thread: the initial memory, or else one that other threads leave, as when it spins on a
/// flag. `None` for a thread that ends on none of those.
pub fn memories(program: &Program, config: &Config) -> Vec<Option<Vec<u64>>> {
    let threads = 0..program.threads.len();
    let mut candidates = vec![System::new(program, config, false).memory.words];
    let mut found = vec![None; threads.len()];
    for thread in threads.clone().chain(threads) {
        if found[thread].is_some() {
            continue;
        }
        let ends_on = |words: &&Vec<u64>| run_alone(program, config, thread, words).is_some();
        found[thread] = candidates.iter().find(ends_on).cloned();
        let latest = candidates.last();
        candidates.extend(latest.and_then(|words| run_alone(program, config, thread, words)));
    }
    found
}

/// The memory that the thread leaves, if it ends.
fn run_alone(program: &Program, config: &Config, thread: usize, words: &[u64]) -> Option<Vec<u64>> {
    let mut system = System::new(program, config, false);
    system.memory.words.copy_from_slice(words);
    for _ in 0..MAX_STEPS {
        if !system.can_step(thread) {
            return (system.stalls[thread] == 0).then_some(system.memory.words);
        }
        system.step(thread, &mut InOrder).ok()?;
    }
    None
}

struct InOrder;

impl Choices for InOrder {
    fn version(&mut self, _: usize) -> usize {
        0
    }

    fn sc_fails(&mut self) -> bool {
        false
    }

    fn due(&mut self, _: &Request) -> u64 {
        0
    }
}
