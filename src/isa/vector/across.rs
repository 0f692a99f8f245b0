//! The instructions whose elements meet others: reductions, masks, permutations and moves.

use super::Function::*;
use super::lanes::{LANES, members};
use super::{Job, Operands, Shape, Vectors, extend, floating, integer};

impl Vectors {
    /// Returns what the job gives `rd`.
    pub(super) fn work_across(&mut self, job: &Job, scalar: u64, fflags: &mut u8) -> u64 {
        let Operands { vd, vs2, .. } = job.operands;
        let (semantics, start) = (job.semantics(), usize::from(job.setup.vstart));
        match semantics.shape {
            Shape::Extract if semantics.is_float => {
                return self.element(vs2, 0) | !extend(u64::MAX, vs2.width, false);
            }
            Shape::Extract => return extend(self.element(vs2, 0), vs2.width, true),
            Shape::Count => return self.count(job),
            Shape::Copy => {
                let length = usize::from(vd.count) * self.vlenb;
                let skipped = length.min(start * usize::from(vd.size()));
                let (from, to) = (self.offset(vs2), self.offset(vd));
                self.bytes
                    .copy_within(from + skipped..from + length, to + skipped);
            }
            _ if job.setup.vstart >= job.setup.vl => {}
            Shape::Insert => self.set_element(vd, 0, scalar),
            Shape::Reduce | Shape::WideReduce => self.reduce(job, fflags),
            Shape::Logic => self.combine_masks(job),
            Shape::Prefix | Shape::Iota => self.scan(job),
            _ => self.permute(job, scalar),
        }
        0
    }

    /// Calls `visit` with the index of each active element, upwards.
    #[inline(always)]
    fn for_active(&mut self, job: &Job, mut visit: impl FnMut(&mut Self, usize)) {
        for index in (0..job.setup.vl.into()).step_by(LANES) {
            members(self.active(job, index)).for_each(|lane| visit(self, index + lane));
        }
    }

    fn reduce(&mut self, job: &Job, fflags: &mut u8) {
        let (Operands { vd, vs2, vs1, .. }, semantics) = (job.operands, job.semantics());
        let is_signed = semantics.signs.are_signed()[0];
        let mut so_far = extend(self.element(vs1, 0), vs1.width, is_signed);
        self.for_active(job, |it, index| {
            let element = extend(it.element(vs2, index), vs2.width, is_signed);
            so_far = match semantics.is_float {
                true => floating::fold(job, so_far, element, fflags),
                false => integer::fold(job, so_far, element),
            };
        });
        self.set_element(vd, 0, so_far);
    }

    fn combine_masks(&mut self, job: &Job) {
        let Operands { vd, vs2, vs1, .. } = job.operands;
        for index in (0..job.setup.vl.into()).step_by(LANES) {
            let [a, b] = [vs2, vs1].map(|mask| self.bytes[self.offset(mask) + index / LANES]);
            let bits = match job.semantics().function {
                And => a & b,
                AndNot => a & !b,
                Nand => !(a & b),
                Or => a | b,
                OrNot => a | !b,
                Nor => !(a | b),
                Xor => a ^ b,
                _ => !(a ^ b),
            };
            self.set_bits(vd, index, self.active(job, index), bits);
        }
    }

    /// `vcpop.m` and `vfirst.m`.
    fn count(&self, job: &Job) -> u64 {
        let mask = &self.bytes[self.offset(job.operands.vs2)..];
        let indices = (0..job.setup.vl.into()).step_by(LANES);
        let mut bytes = indices.map(|index| (index, mask[index / LANES] & self.active(job, index)));
        match job.semantics().function {
            Ones => bytes.map(|(_, bits)| u64::from(bits.count_ones())).sum(),
            _ => (bytes.find(|&(_, bits)| bits != 0)).map_or(u64::MAX, |(index, bits)| {
                index as u64 + u64::from(bits.trailing_zeros())
            }),
        }
    }

    /// The instructions that look at the bits of a mask before each element.
    fn scan(&mut self, job: &Job) {
        let (vd, mask) = (job.operands.vd, self.offset(job.operands.vs2));
        let mut before = 0;
        self.for_active(job, |it, index| {
            let is_set = it.bit(mask, index);
            let mut set_bit = |bit: bool| {
                it.set_bits(vd, index, 1 << (index % LANES), u8::from(bit) * u8::MAX);
            };
            match job.semantics().function {
                Less => set_bit(before == 0 && !is_set),
                Equal => set_bit(before == 0 && is_set),
                AtMost => set_bit(before == 0),
                _ => it.set_element(vd, index, before),
            }
            before += u64::from(is_set);
        });
    }

    fn permute(&mut self, job: &Job, scalar: u64) {
        let Operands { vd, vs2, vs1, .. } = job.operands;
        let capacity = job.setup.vtype.map_or(0, |it| it.capacity(self.vlenb)) as u64;
        let source = |it: &Self, index: u64| match index < capacity {
            true => it.element(vs2, index as usize),
            false => 0,
        };
        let (function, last) = (job.semantics().function, u64::from(job.setup.vl) - 1);
        let mut kept = 0;
        self.for_active(job, |it, index| {
            let at = index as u64;
            let value = match function {
                Compress => {
                    if it.bit(it.offset(vs1), index) {
                        it.set_element(vd, kept, source(it, at));
                        kept += 1;
                    }
                    return;
                }
                SlideUp if at < scalar => return,
                SlideUp => source(it, at - scalar),
                SlideDown => source(it, at.saturating_add(scalar)),
                Slide1Up if at == 0 => scalar,
                Slide1Up => source(it, at - 1),
                Slide1Down if at == last => scalar,
                Slide1Down => source(it, at + 1),
                _ if vs1.count == 0 => source(it, scalar),
                _ => source(it, it.element(vs1, index)),
            };
            it.set_element(vd, index, value);
        });
    }
}
