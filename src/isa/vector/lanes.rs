//! Elementwise instructions: from the registers to lanes of 64 bits, and back.

use super::{Function, Group, Job, Vectors, extend, floating, get, integer, put};

/// As many as one byte of a mask has bits.
pub(super) const LANES: usize = 8;

pub(super) type Lanes = [u64; LANES];

/// The sources of some neighbouring elements.
pub(super) struct Batch {
    /// From `vs2`, the other source, and `vd`.
    pub a: Lanes,
    pub b: Lanes,
    pub d: Lanes,
    /// The lanes whose results count.
    pub active: u8,
    /// The bits of `v0`, where that is data.
    pub carries: u8,
    /// The index of the first element.
    pub index: usize,
}

/// The members of a set of lanes.
#[inline(always)]
pub(super) fn members(mut set: u8) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (set != 0).then(|| set.trailing_zeros() as usize % LANES)?;
        set &= set - 1;
        Some(lane)
    })
}

/// The bytes from some element on.
type Window = [u8; 8 * LANES];

/// An element of `SIZE` bytes, extended.
#[inline(always)]
fn element<const SIZE: usize>(window: &Window, lane: usize, is_signed: bool) -> u64 {
    let mut bytes = [0; 8];
    put::<SIZE>(&mut bytes, get(&window[SIZE * lane..]));
    extend(
        u64::from_le_bytes(bytes),
        3 + SIZE.trailing_zeros() as i8 % 4,
        is_signed,
    )
}

impl Vectors {
    /// Goes upwards, which is safe for every overlap that is legal.
    pub(super) fn map(&mut self, job: &Job, scalar: u64, fflags: &mut u8) {
        let (semantics, operands) = (job.semantics(), &job.operands);
        let is_float =
            semantics.is_float && !matches!(semantics.function, Function::Second | Function::Merge);
        let mut batch = Batch {
            a: [0; LANES],
            b: [scalar; LANES],
            d: [0; LANES],
            active: 0,
            carries: 0,
            index: usize::from(job.setup.vstart) / LANES * LANES,
        };
        while batch.index < usize::from(job.setup.vl) {
            let index = batch.index;
            batch.active = self.active(job, index);
            if semantics.reads_v0 {
                batch.carries = self.bytes[index / LANES];
            }
            self.unpack(
                operands.vs2,
                index,
                semantics.signs.are_signed()[0],
                &mut batch.a,
            );
            self.unpack(
                operands.vs1,
                index,
                semantics.signs.are_signed()[1],
                &mut batch.b,
            );
            if semantics.function.accumulates() {
                self.unpack(operands.vd, index, false, &mut batch.d);
            }
            match is_float {
                true => floating::apply(job, &mut batch, fflags),
                false => self.vxsat |= integer::apply(job, &mut batch),
            }
            self.pack(operands.vd, index, batch.active, &batch.d);
            batch.index += LANES;
        }
    }

    /// Which of the elements from `index` on are active. It is a multiple of [`LANES`] below `vl`.
    #[inline(always)]
    pub(super) fn active(&self, job: &Job, index: usize) -> u8 {
        let below =
            |end: u16| ((1u32 << usize::from(end).saturating_sub(index).min(LANES)) - 1) as u8;
        let body = below(job.setup.vl) & !below(job.setup.vstart);
        match job.is_masked() {
            true => body & self.bytes[index / LANES],
            false => body,
        }
    }

    /// Leaves the lanes alone if there is no such group.
    #[inline(always)]
    pub(super) fn unpack(&self, group: Group, index: usize, is_signed: bool, lanes: &mut Lanes) {
        if group.count == 0 {
            return;
        }
        let start = self.offset(group) + index * usize::from(group.size());
        let bytes: &Window = self.bytes[start..]
            .first_chunk()
            .expect("the registers are padded");
        macro_rules! read {
            ($type:ty) => {
                for lane in 0..LANES {
                    lanes[lane] = element::<{ size_of::<$type>() }>(bytes, lane, <$type>::MIN != 0);
                }
            };
        }
        match (group.width, is_signed) {
            (3, false) => read!(u8),
            (3, true) => read!(i8),
            (4, false) => read!(u16),
            (4, true) => read!(i16),
            (5, false) => read!(u32),
            (5, true) => read!(i32),
            _ => read!(u64),
        }
    }

    #[inline(always)]
    fn pack(&mut self, group: Group, index: usize, active: u8, lanes: &Lanes) {
        if group.size() == 0 {
            let bits = (0..LANES).fold(0, |bits, lane| bits | (lanes[lane] as u8 & 1) << lane);
            return self.set_bits(group, index, active, bits);
        }
        let start = self.offset(group) + index * usize::from(group.size());
        let bytes: &mut Window = self.bytes[start..]
            .first_chunk_mut()
            .expect("the registers are padded");
        macro_rules! write {
            ($type:ty) => {
                for lane in 0..LANES {
                    if active >> lane & 1 != 0 {
                        let element = (lanes[lane] as $type).to_le_bytes();
                        put(&mut bytes[lane * element.len()..], element);
                    }
                }
            };
        }
        match group.width {
            3 => write!(u8),
            4 => write!(u16),
            5 => write!(u32),
            _ => write!(u64),
        }
    }

    /// Sets the active bits of a mask, of the eight from `index` on.
    #[inline(always)]
    pub(super) fn set_bits(&mut self, mask: Group, index: usize, active: u8, bits: u8) {
        let at = self.offset(mask) + index / LANES;
        self.bytes[at] = self.bytes[at] & !active | bits & active;
    }
}
