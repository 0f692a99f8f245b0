//! Vector loads and stores: which bytes of memory meet which bytes of the registers.

use super::{Operands, Shape, Vectors, get, put};
use crate::isa::Inst;
use std::ops::Range;

/// Some bytes of memory, and their place in the registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub address: u64,
    pub offset: usize,
    pub size: u8,
    /// The element or segment that its first byte belongs to.
    pub element: u16,
}

/// A vector load or store that is legal.
#[derive(Clone, Debug)]
pub struct Transfer {
    pub operands: Operands,
    pub shape: Shape,
    /// The elements of its body.
    pub elements: Range<u16>,
    base: u64,
    stride: u64,
}

impl Vectors {
    /// `None` if it is illegal.
    #[inline(always)]
    pub fn transfer(&self, inst: &Inst, rs1: u64, rs2: u64) -> Option<Transfer> {
        let access = (Operands::of(inst, self.setup)?, inst.op.vector()?.shape);
        Some(self.transfer_of(access, rs1, rs2))
    }

    /// The same, for a caller that has kept the operands.
    #[inline(always)]
    pub fn transfer_of(
        &self,
        (operands, shape): (Operands, Shape),
        rs1: u64,
        rs2: u64,
    ) -> Transfer {
        let vd = operands.vd;
        let end = match shape {
            Shape::Registers => (u16::from(vd.count) * self.vlenb as u16) >> (vd.width - 3),
            Shape::MaskBytes => self.setup.vl.div_ceil(8),
            _ => self.setup.vl,
        };
        Transfer {
            operands,
            shape,
            elements: self.setup.vstart.min(end)..end,
            base: rs1,
            stride: match shape {
                Shape::Strided => rs2,
                _ => (vd.size() * operands.fields).into(),
            },
        }
    }
}

impl Transfer {
    /// Its first address and its bytes of the registers, if it only copies one stretch of memory.
    #[inline(always)]
    pub fn stretch(&self, vectors: &Vectors) -> Option<(u64, Range<usize>)> {
        let Operands {
            vd,
            is_masked,
            fields,
            ..
        } = self.operands;
        let start = usize::from(self.elements.start) << (vd.width - 3);
        let end = usize::from(self.elements.end) << (vd.width - 3);
        let is_plain =
            !is_masked && fields == 1 && !matches!(self.shape, Shape::Strided | Shape::Indexed);
        let offset = vectors.offset(vd);
        is_plain.then(|| {
            (
                self.base.wrapping_add(start as u64),
                offset + start..offset + end,
            )
        })
    }

    /// The bytes from the base address on that hold all its elements, if it has unit stride.
    #[inline(always)]
    pub fn extent(&self) -> Option<u64> {
        let is_unit = !matches!(self.shape, Shape::Strided | Shape::Indexed);
        is_unit.then_some(self.stride.wrapping_mul(self.elements.end.into()))
    }

    /// A [stretch](Self::stretch) as the fewest aligned pieces of up to eight bytes. No aligned
    /// element is split.
    #[inline(always)]
    pub fn merged(
        &self,
        (mut address, bytes): (u64, Range<usize>),
    ) -> impl Iterator<Item = Piece> + use<> {
        let (first, width) = (self.elements.start, self.operands.vd.width);
        let mut offset = bytes.start;
        std::iter::from_fn(move || {
            let fits = (bytes.end - offset).checked_ilog2()?;
            let piece = Piece {
                address,
                offset,
                size: 1 << address.trailing_zeros().min(fits).min(3),
                element: first + ((offset - bytes.start) >> (width - 3)) as u16,
            };
            offset += usize::from(piece.size);
            address = address.wrapping_add(piece.size.into());
            Some(piece)
        })
    }

    /// Copies all elements between the registers and `memory`, which is its [extent](Self::extent).
    /// Each element is `SIZE` bytes. A store shows `overwrite` each one's place and old value first.
    #[inline(always)]
    pub fn copy<const SIZE: usize, const STORES: bool>(
        &self,
        vectors: &mut Vectors,
        memory: &mut [u8],
        mut overwrite: impl FnMut(usize, u64),
    ) {
        let Operands {
            vd,
            is_masked,
            fields,
            ..
        } = self.operands;
        let field_bytes = usize::from(vd.count / fields) * vectors.vlenb;
        let (first, fields) = (vectors.offset(vd), usize::from(fields));
        for index in usize::from(self.elements.start)..usize::from(self.elements.end) {
            if is_masked && !vectors.bit(0, index) {
                continue;
            }
            for field in 0..fields {
                let at = (index * fields + field) * SIZE;
                let register = &mut vectors.bytes[first + field * field_bytes + index * SIZE..];
                let element = get::<SIZE>(&memory[at..]);
                if STORES {
                    let mut old = [0; 8];
                    put(&mut old, element);
                    overwrite(at, u64::from_le_bytes(old));
                    put::<SIZE>(&mut memory[at..], get(register));
                } else {
                    put(register, element);
                }
            }
        }
    }

    /// Shows `visit` each field of each active element, until it gives `None`.
    #[inline(always)]
    pub fn try_for_each(
        &self,
        vectors: &Vectors,
        mut visit: impl FnMut(Piece) -> Option<()>,
    ) -> Option<()> {
        let Operands {
            vd,
            vs2,
            is_masked,
            fields,
            ..
        } = self.operands;
        let (size, first) = (vd.size(), vectors.offset(vd));
        let field_bytes = usize::from(vd.count / fields) * vectors.vlenb;
        for element in self.elements.clone() {
            let index = usize::from(element);
            if is_masked && !vectors.bit(0, index) {
                continue;
            }
            let distance = match self.shape {
                Shape::Indexed => vectors.element(vs2, index),
                _ => self.stride.wrapping_mul(element.into()),
            };
            for field in 0..fields {
                visit(Piece {
                    address: (self.base.wrapping_add(distance)).wrapping_add((field * size).into()),
                    offset: first + usize::from(field) * field_bytes + index * usize::from(size),
                    size,
                    element,
                })?;
            }
        }
        Some(())
    }
}
