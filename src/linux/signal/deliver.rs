//! Taking a signal: on the way back to user mode, or in a call that waits for it.

use super::send::accepted;
use super::{
    Action, DEFAULT, Fatal, Info, SA_NODEFER, SA_RESETHAND, SA_RESTART, SIGSEGV, STOPPING,
    SignalSet, UNBLOCKABLE, bit,
};
use crate::hart::Exception;
use crate::linux::call::Call;
use crate::linux::errno::Errno;
use crate::linux::order::Channel;
use crate::linux::process::Life;
use crate::machine::End;

impl Call<'_> {
    /// Takes and drops the process's `siglock`.
    pub fn lock_signals(&mut self) {
        self.lock(Channel::Signals(self.pid));
    }

    /// Those of the process's signals that no earlier thread accepts. Linux too prefers the first.
    fn left_to_this_thread(&self, among: SignalSet) -> SignalSet {
        let earlier = (self.kernel.threads.of(self.pid)).take_while(|&(tid, _)| tid != self.tid);
        earlier.fold(among, |left, (_, thread)| left & !accepted(thread))
    }

    pub fn take_signal(&mut self, among: SignalSet) -> Option<Info> {
        self.lock_signals();
        let own = self.thread_mut().signals.pending.take(among);
        own.or_else(|| self.process_mut().signals.pending.take(among))
    }

    /// The signal to act on next. Those that are ignored, or only stop it, are dealt with on the way.
    fn next_signal(&mut self) -> Option<u8> {
        while self.kernel.signals_sent != 0 {
            let (own, process) = (&self.thread().signals, self.process());
            if !own.has_deliverable(&process.signals) || !process.may_run() {
                break;
            }
            let shared = || {
                process
                    .signals
                    .pending
                    .lowest(self.left_to_this_thread(!own.mask))
            };
            let signal = own.pending.lowest(!own.mask).or_else(shared)?;
            let stops =
                bit(signal) & STOPPING != 0 && process.signals.action(signal).handler == DEFAULT;
            if !stops && !process.signals.ignores(signal) {
                return Some(signal);
            }
            self.take_signal(bit(signal));
            if stops {
                self.kernel.stop_process(self.core, self.pid, signal);
            }
        }
        None
    }

    /// If a signal would interrupt a sleep: whether its handler has `SA_RESTART`.
    pub fn interruption(&mut self) -> Option<bool> {
        let signal = self.next_signal()?;
        Some(self.process().signals.action(signal).has(SA_RESTART))
    }

    /// Acts on the thread's pending signals, on its way back to user mode. It may lose its hart.
    #[inline]
    pub fn deliver_signals(&mut self) -> Result<(), End> {
        match self.kernel.signals_sent {
            0 => Ok(()),
            _ => self.deliver_pending(),
        }
    }

    fn deliver_pending(&mut self) -> Result<(), End> {
        while let Some(info) = (self.next_signal()).and_then(|signal| self.take_signal(bit(signal)))
        {
            self.act(Fatal::by(info))?;
            if self.kernel.threads.on(self.hart) != Some(self.tid) {
                return Ok(());
            }
        }
        self.leaves_hart().map(drop)
    }

    /// Acts on a fault, which can be neither blocked nor ignored.
    pub fn raise_fault(&mut self, info: Info, exception: Exception) -> Result<(), End> {
        self.force(Fatal {
            info,
            exception: Some(exception),
        })
    }

    pub(super) fn force(&mut self, cause: Fatal) -> Result<(), End> {
        let signal = cause.info.signal;
        self.lock_signals();
        if let Life::Dying(tid, earlier) = self.process().life {
            return self.die(tid, earlier);
        } else if self.thread().signals.blocks(signal) || self.process().signals.ignores(signal) {
            return self.die(self.tid, cause);
        }
        self.act(cause)
    }

    fn act(&mut self, cause: Fatal) -> Result<(), End> {
        let signal = cause.info.signal;
        let action = self.process().signals.action(signal);
        if action.handler == DEFAULT {
            return self.die(self.tid, cause);
        }
        if self.enter_handler(&cause.info, action).is_err() {
            return match signal {
                SIGSEGV => self.die(self.tid, cause),
                _ => self.force(Fatal::by(Info::from_kernel(SIGSEGV))),
            };
        }
        if action.has(SA_RESETHAND) {
            let handler = DEFAULT;
            (self.process_mut().signals).set_action(signal, Action { handler, ..action });
        }
        let deferred = if action.has(SA_NODEFER) {
            0
        } else {
            bit(signal)
        };
        self.set_mask(self.thread().signals.mask | action.mask | deferred);
        Ok(())
    }

    /// Linux takes the lock only if the mask changes.
    pub(super) fn set_mask(&mut self, mask: SignalSet) {
        const NEARLY_ALL: u32 = 56;
        let (old, new) = (self.thread().signals.mask, mask & !UNBLOCKABLE);
        if old == new {
            return;
        }
        // Runtimes block every signal while a thread starts or ends. If `--races` saw that as an
        // acquire, it would find every short thread ordered after those that came before it.
        if old.count_ones().max(new.count_ones()) < NEARLY_ALL {
            self.lock_signals();
        } else {
            self.release(Channel::Signals(self.pid));
            self.core.raise_floor(self.hart);
        }
        self.thread_mut().signals.mask = new;
        self.kernel.wake_signal_takers(self.core, self.pid);
    }

    pub fn restore_mask(&mut self) {
        if let Some(mask) = self.thread_mut().signals.saved_mask.take() {
            self.set_mask(mask);
        }
    }

    /// Waits with the mask at `address`, unless that is null, until the call ends.
    pub fn mask_while_waiting(&mut self, address: u64) -> Result<(), Errno> {
        if address != 0 && self.resumed.is_none() {
            let mask = self.get(address)?;
            self.thread_mut().signals.saved_mask = Some(self.thread().signals.mask);
            self.set_mask(mask);
        }
        Ok(())
    }
}
