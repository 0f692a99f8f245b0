//! Cargo gives its runner these too.
//!
//! ```
//! std::thread::spawn(|| {}).join().unwrap();
//! ```
//!
//! ```should_panic
//! panic!("as expected");
//! ```
//!
//! ```should_panic,standalone_crate
//! panic!("as expected");
//! ```

#[cfg(test)]
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::*, fence};

#[test]
fn mailbox() {
    let (letter, ready) = (AtomicU32::new(0), AtomicU32::new(0));
    let is_reading = AtomicBool::new(false);
    let is_broken = std::env::var_os("BROKEN").is_some();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            is_reading.store(true, Relaxed);
            while ready.load(Relaxed) < 50 {
                let seen = ready.load(Acquire);
                assert!(letter.load(Relaxed) >= seen, "stale_letter");
            }
        });
        while !is_reading.load(Relaxed) {}
        for number in 1..=50 {
            letter.store(number, Relaxed);
            if !is_broken {
                fence(Release);
            }
            ready.store(number, Relaxed);
        }
    });
}

#[test]
#[should_panic]
fn alone() {
    panic!("as expected");
}

#[test]
#[ignore]
fn ignored() {
    panic!("never");
}
