//! The vector instructions that compilers use most get a loop of their own for each width.
//!
//! Each is [`vector::integer_result`] or [`vector::float_result`] with all but its sources fixed at
//! compile time, on 16 bytes at a time. The compiler turns most into the host's vector instructions.

use crate::float::Float;
use crate::isa::Rounding;
use crate::isa::vector::{self, Function, Job, Shape, Signs, Vectors};

/// Takes the scalar source, and adds to `fflags`. It asks what [`Kernel::run`] does.
type Loop = unsafe fn(&Kernel, &mut Vectors, u64, u8) -> u8;

/// A job's loop, and where its operands are.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    run: Loop,
    vd: u16,
    vs2: u16,
    /// `None` for a scalar, which is `rs1` or else the immediate.
    vs1: Option<u16>,
    immediate: i8,
    pub is_float: bool,
    is_single_float: bool,
    is_masked: bool,
    rm: Rounding,
}

/// For each shape: the types of `vd`, `vs2` and the other source, with how many lanes fill 16 bytes,
/// and then its functions. A mask's type is `bool`.
macro_rules! loops {
    ($job:ident, $is_float:literal: $($shapes:pat => $types:tt for [$($function:ident $signs:ident)*];)*) => {{
        let (semantics, operands) = ($job.semantics(), &$job.operands);
        let sizes = (operands.vd.size(), operands.vs2.size(), operands.vs1.size());
        match (semantics.shape, semantics.function, semantics.signs) {
            $($(($shapes, Function::$function, Signs::$signs) => loops!(sizes, ($function, $signs, $is_float), $types),)*)*
            _ => None,
        }
    }};
    ($sizes:ident, ($function:ident, $signs:ident, $is_float:literal), [$(($d:ident $a:ident $b:ident $lanes:literal))*]) => {
        match $sizes {
            $(($d::SIZE, $a::SIZE, $b::SIZE) => {
                #[cfg_attr(target_arch = "x86_64", target_feature(enable = "avx2,popcnt"))]
                unsafe fn specialised(kernel: &Kernel, vectors: &mut Vectors, scalar: u64, fflags: u8) -> u8 {
                    let form = (Function::$function, Signs::$signs);
                    // SAFETY: the contract is that of `Loop`.
                    unsafe { run::<$d, $a, $b, $lanes, $is_float>(kernel, vectors, form, scalar, fflags) }
                }
                Some(specialised as Loop)
            })*
            _ => None,
        }
    };
}

fn loop_of(job: &Job) -> Option<Loop> {
    use Shape::*;
    #[cfg(target_arch = "x86_64")]
    if !is_x86_feature_detected!("avx2") || !is_x86_feature_detected!("popcnt") {
        return None;
    }
    let semantics = job.semantics();
    if semantics.is_float && !matches!(semantics.function, Function::Second | Function::Merge) {
        return loops! { job, true:
            Single => [(u32 u32 u32 4) (u64 u64 u64 2)] for [
                Add UU Sub UU ReverseSub UU Mul UU Div UU ReverseDiv UU Sqrt UU Min UU Max UU
                Macc UU Msac UU Nmsac UU Madd UU Msub UU Nmsub UU CopySign UU NegateSign UU XorSign UU
                ToSigned UU TruncateSigned UU TruncateUnsigned UU FromInteger UU FromInteger SS
            ];
            Compare => [(bool u32 u32 4) (bool u64 u64 2)] for [
                Equal UU Unequal UU Less UU AtMost UU Greater UU AtLeast UU
            ];
            Widening => [(u64 u32 u32 2)] for [Add UU Mul UU Macc UU Convert UU];
            Widening => [(u32 u16 u16 4) (u64 u32 u32 2)] for [FromInteger UU FromInteger SS];
            Narrowing => [(u32 u64 u32 2)] for [Convert UU];
            Narrowing => [(u16 u32 u16 4) (u32 u64 u32 2)] for [TruncateSigned UU TruncateUnsigned UU];
        };
    }
    loops! { job, false:
        Single => [(u8 u8 u8 16) (u16 u16 u16 8) (u32 u32 u32 4) (u64 u64 u64 2)] for [
            Second UU Merge UU Add UU Sub UU ReverseSub UU Mul UU MulHigh UU MulHigh SS Macc UU
            Madd UU Nmsac UU Nmsub UU And UU AndNot UU Or UU Xor UU Min UU Min SS Max UU Max SS
            ShiftLeft UU ShiftRight UU ShiftRight SU RotateLeft UU RotateRight UU Ones UU
        ];
        Compare => [(bool u8 u8 16) (bool u16 u16 8) (bool u32 u32 4) (bool u64 u64 2)] for [
            Equal UU Unequal UU Less UU Less SS AtMost UU AtMost SS Greater UU Greater SS
        ];
        Widening => [(u16 u8 u8 8) (u32 u16 u16 4) (u64 u32 u32 2)] for [
            Add UU Add SS Sub UU Sub SS Mul UU Mul SS Mul SU Macc UU Macc SS Macc SU Macc US
            ShiftLeft UU
        ];
        Wide => [(u16 u16 u8 8) (u32 u32 u16 4) (u64 u64 u32 2)] for [Add UU Add SS Sub UU Sub SS];
        Narrowing => [(u8 u16 u8 8) (u16 u32 u16 4) (u32 u64 u32 2)] for [
            ShiftRight UU ShiftRight SU
        ];
        Extend2 | Extend4 | Extend8 => [
            (u16 u8 u16 8) (u32 u8 u32 4) (u64 u8 u64 2) (u32 u16 u32 4) (u64 u16 u64 2) (u64 u32 u64 2)
        ] for [First UU First SS];
    }
}

impl Kernel {
    /// `None` if the job has no loop of its own.
    pub fn of(job: &Job, vectors: &Vectors) -> Option<Self> {
        let (operands, semantics) = (&job.operands, job.semantics());
        let offset = |group| vectors.offset(group) as u16;
        Some(Self {
            run: loop_of(job)?,
            vd: offset(operands.vd),
            vs2: offset(operands.vs2),
            vs1: (operands.vs1.registers() != 0).then(|| offset(operands.vs1)),
            immediate: semantics.scalar(job, 0) as i8,
            is_float: semantics.is_float,
            is_single_float: semantics.is_float && operands.vs1.size() == 4,
            is_masked: operands.is_masked,
            rm: job.rm,
        })
    }

    /// Returns `fflags` with what it raises. The registers must be in use, with `vstart` 0 and the
    /// length and `vtype` that it was made for.
    #[inline(always)]
    pub unsafe fn run(&self, vectors: &mut Vectors, rs1: u64, fflags: u8) -> u8 {
        let scalar = match self.is_single_float {
            true => f32::unbox(rs1).raw(),
            false => rs1 | self.immediate as u64,
        };
        // SAFETY: `loop_of` has seen that the host has the loop's instructions.
        unsafe { (self.run)(self, vectors, scalar, fflags) }
    }
}

/// An element.
trait Lane: Copy {
    /// 0 for a bit of a mask.
    const SIZE: u8;
    fn extended(self, is_signed: bool) -> u64;
    fn truncated(value: u64) -> Self;
}

macro_rules! lanes {
    ($($unsigned:ty, $signed:ty;)*) => {$(
        impl Lane for $unsigned {
            const SIZE: u8 = size_of::<Self>() as u8;

            #[inline(always)]
            fn extended(self, is_signed: bool) -> u64 {
                if is_signed { self as $signed as u64 } else { self as u64 }
            }

            #[inline(always)]
            fn truncated(value: u64) -> Self {
                value as Self
            }
        }
    )*};
}

lanes! { u8, i8; u16, i16; u32, i32; u64, i64; }

impl Lane for bool {
    const SIZE: u8 = 0;

    #[inline(always)]
    fn extended(self, _: bool) -> u64 {
        self.into()
    }

    #[inline(always)]
    fn truncated(value: u64) -> Self {
        value & 1 != 0
    }
}

/// For each byte, its bits as 0 or -1.
static SPREAD: [[i8; 8]; 256] = {
    let (mut table, mut at) = ([[0; 8]; 256], 0);
    while at < 256 * 8 {
        table[at / 8][at % 8] = -(((at / 8) >> (at % 8) & 1) as i8);
        at += 1;
    }
    table
};

#[inline(always)]
fn spread(bits: u32, lane: usize) -> u64 {
    SPREAD[usize::from((bits >> (lane & 8)) as u8)][lane % 8] as u64
}

/// Goes upwards, which is safe for every overlap that is legal. A register has at least 16 bytes, so
/// no step leaves the operands' groups.
#[inline(always)]
#[allow(unsafe_op_in_unsafe_fn, reason = "it only passes its contract on")]
unsafe fn run<D: Lane, A: Lane, B: Lane, const N: usize, const IS_FLOAT: bool>(
    kernel: &Kernel,
    vectors: &mut Vectors,
    form: (Function, Signs),
    scalar: u64,
    mut fflags: u8,
) -> u8 {
    let (vl, v0, kernel) = (usize::from(vectors.setup.vl), vectors.as_mut_ptr(), *kernel);
    let mut index = 0;
    // Whole steps need no blending. Floating point gains too little for a second copy.
    while !IS_FLOAT && !kernel.is_masked && index + N <= vl {
        step::<D, A, B, N, false>(kernel, (v0, index), None, form, scalar, &mut fflags);
        index += N;
    }
    while index < vl {
        let body = (1 << N.min(vl - index)) - 1;
        let active = if kernel.is_masked {
            body & mask::<N>(v0, index)
        } else {
            body
        };
        step::<D, A, B, N, IS_FLOAT>(kernel, (v0, index), Some(active), form, scalar, &mut fflags);
        index += N;
    }
    fflags
}

/// `N` bits of `v0`, and perhaps more.
#[inline(always)]
unsafe fn mask<const N: usize>(v0: *const u8, index: usize) -> u32 {
    // SAFETY: a mask has a bit for each element of any group.
    unsafe {
        match N {
            16 => v0.add(index / 8).cast::<u16>().read_unaligned().into(),
            _ => u32::from(*v0.add(index / 8)) >> (index % 8),
        }
    }
}

/// The `active` ones of `N` elements, or all.
#[inline(always)]
#[allow(
    unsafe_op_in_unsafe_fn,
    reason = "every access is to the operands' groups"
)]
#[allow(clippy::needless_range_loop, reason = "it indexes several arrays")]
unsafe fn step<D: Lane, A: Lane, B: Lane, const N: usize, const IS_FLOAT: bool>(
    kernel: Kernel,
    (v0, index): (*mut u8, usize),
    active: Option<u32>,
    (function, signs): (Function, Signs),
    scalar: u64,
    fflags: &mut u8,
) {
    let (bits, is_signed) = (8 * u32::from(D::SIZE.max(A::SIZE)), signs.are_signed());
    let (carries, lanes) = (mask::<N>(v0, index), active.unwrap_or((1 << N) - 1));
    let at = |group: u16, size: u8| usize::from(group) + index * usize::from(size);
    let a = v0
        .add(at(kernel.vs2, A::SIZE))
        .cast::<[A; N]>()
        .read_unaligned();
    let b = match kernel.vs1 {
        Some(vs1) => v0.add(at(vs1, B::SIZE)).cast::<[B; N]>().read_unaligned(),
        None => [B::truncated(scalar); N],
    };
    // A closure would not always be inlined.
    macro_rules! result {
        ($lane:ident, $old:expr) => {{
            let (a, b) = (
                a[$lane].extended(is_signed[0]),
                b[$lane].extended(is_signed[1]),
            );
            if !IS_FLOAT {
                let carry = spread(carries, $lane) & 1;
                vector::integer_result(function, bits, is_signed, (a, b, $old), carry)
            } else if lanes >> $lane & 1 != 0 {
                let (form, sizes) = ((function, is_signed[0]), [D::SIZE, A::SIZE, B::SIZE]);
                vector::float_result(form, sizes, (a, b, $old), kernel.rm, fflags)
            } else {
                $old
            }
        }};
    }
    if D::SIZE == 0 {
        let mut found = 0;
        for lane in 0..N {
            found |= (result!(lane, 0) as u16 & 1) << lane;
        }
        let (found, lanes) = (found << (index % 8), (lanes as u16) << (index % 8));
        let to = v0.add(usize::from(kernel.vd) + index / 8);
        if N == 16 {
            let old = to.cast::<u16>().read_unaligned();
            to.cast::<u16>()
                .write_unaligned(old & !lanes | found & lanes);
        } else {
            *to = *to & !lanes as u8 | (found & lanes) as u8;
        }
    } else {
        let to = v0.add(at(kernel.vd, D::SIZE)).cast::<[D; N]>();
        let mut d = to.read_unaligned();
        for lane in 0..N {
            let kept = match active {
                Some(active) if !IS_FLOAT => !spread(active, lane),
                _ => 0,
            };
            let old = d[lane].extended(false);
            d[lane] = D::truncated(result!(lane, old) & !kept | old & kept);
        }
        to.write_unaligned(d);
    }
}
