//! The host's fused multiply-add.
//!
//! Baseline x86-64 has no such instruction, so there `mul_add` is a call through two pointers.
//! Testing a flag and issuing the instruction in place leaves a handler with no call, and so with
//! no stack frame.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static HAS_INSTRUCTION: AtomicBool = AtomicBool::new(!cfg!(target_arch = "x86_64"));

/// Looks for the instruction. Until then the functions below decline.
pub fn detect() {
    #[cfg(target_arch = "x86_64")]
    if !HAS_INSTRUCTION.load(Relaxed) && is_x86_feature_detected!("fma") {
        HAS_INSTRUCTION.store(true, Relaxed);
    }
}

macro_rules! fused {
    ($name:ident, $float:ty, $instruction:literal) => {
        /// `a * b + c`, rounded once, if the host can do that quickly.
        #[inline(always)]
        pub fn $name(a: $float, b: $float, c: $float) -> Option<$float> {
            if !HAS_INSTRUCTION.load(Relaxed) {
                return None;
            }
            let result;
            // SAFETY: the host has the instruction. It touches only these three registers and
            // the sticky exception flags, which we do not promise to preserve.
            #[cfg(target_arch = "x86_64")]
            unsafe {
                std::arch::asm!(
                    $instruction,
                    inout(xmm_reg) c => result,
                    in(xmm_reg) a,
                    in(xmm_reg) b,
                    options(nomem, nostack),
                );
            }
            #[cfg(not(target_arch = "x86_64"))]
            {
                result = a.mul_add(b, c);
            }
            Some(result)
        }
    };
}

fused!(single, f32, "vfmadd231ss {}, {}, {}");
fused!(double, f64, "vfmadd231sd {}, {}, {}");
