//! The host's fused multiply-add.
//!
//! Baseline x86-64 has no such instruction, so there `mul_add` is a call through two pointers.
//! Testing for the instruction and issuing it in place took 3.6 ns against 5.4 ns in a handler
//! that needs 2.7 ns for an unfused multiply and add.

#![allow(unsafe_code)]

macro_rules! fused {
    ($name:ident, $float:ty, $instruction:literal) => {
        /// `a * b + c`, rounded once.
        #[inline(always)]
        pub fn $name(a: $float, b: $float, c: $float) -> $float {
            #[cfg(target_arch = "x86_64")]
            if is_x86_feature_detected!("fma") {
                let result;
                // SAFETY: the host has the instruction. It touches only these three registers and
                // the sticky exception flags, which we do not promise to preserve.
                unsafe {
                    std::arch::asm!(
                        $instruction,
                        inout(xmm_reg) c => result,
                        in(xmm_reg) a,
                        in(xmm_reg) b,
                        options(nomem, nostack),
                    );
                }
                return result;
            }
            a.mul_add(b, c)
        }
    };
}

fused!(single, f32, "vfmadd231ss {}, {}, {}");
fused!(double, f64, "vfmadd231sd {}, {}, {}");
