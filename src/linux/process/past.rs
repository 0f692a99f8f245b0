//! Which process each thread belongs or belonged to, for reports that are made after it has ended.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Pid;
use crate::linux::kernel::Kernel;
use crate::linux::mm::Area;
use crate::linux::task::Tid;
use crate::machine::GuestProcess;

/// Of more ended threads, the oldest are forgotten.
const MAX_PAST_THREADS: usize = 1024;

struct PastThread {
    pid: Pid,
    program: String,
    code: Vec<Area>,
}

#[derive(Clone, Default)]
pub struct PastThreads(Arc<BTreeMap<Tid, Arc<PastThread>>>);

impl Kernel {
    fn describe_thread(&self, tid: Tid) -> Option<PastThread> {
        let thread = self.threads.find(tid)?;
        let areas = self.memory.find_space(thread.space)?.areas().iter();
        Some(PastThread {
            pid: thread.pid,
            program: self.process(thread.pid).name(),
            code: areas.filter(|area| area.is_code()).cloned().collect(),
        })
    }

    /// For a thread that is about to end, while it still has its memory.
    pub(super) fn remember_thread(&mut self, tid: Tid) {
        let Some(thread) = self.has_forked.then(|| self.describe_thread(tid)).flatten() else {
            return;
        };
        let past = Arc::make_mut(&mut self.past_threads.0);
        past.insert(tid, Arc::new(thread));
        if past.len() > MAX_PAST_THREADS {
            past.pop_first();
        }
    }

    pub fn process_of_thread(&self, tid: Tid) -> Option<GuestProcess> {
        if !self.has_forked {
            return None;
        }
        let past = || self.past_threads.0.get(&tid).cloned();
        let thread = self.describe_thread(tid).map(Arc::new).or_else(past)?;
        Some(GuestProcess {
            id: thread.pid,
            program: thread.program.clone(),
            images: self.images_in(thread.code.iter()),
        })
    }
}
