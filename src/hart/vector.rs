//! Vector instructions, with their dependencies.
//!
//! The mask and `vl` are control dependencies, so the front end waits for them as for a branch.

use super::memory::{intent, issue_piece};
use super::step::{Attempt, Env, Step, commit, wait_for};
use super::{Exception, FloatState, Hart};
use crate::event::{AccessKind, Event};
use crate::isa::vector::{Piece, Shape, Transfer, VL, VLENB, VTYPE};
use crate::isa::{Class, CsrAccess, Inst, Op, Reg};
use crate::rvwmo::{After, Operand, Place, World};

fn illegal() -> Step {
    Step::Trap(Exception::illegal())
}

impl Hart {
    fn may_use_vectors(&self) -> Attempt {
        match self.vector_state {
            FloatState::Off => Err(illegal()),
            _ => wait_for(self.buffer.unqueueable()),
        }
    }

    fn use_vectors(&mut self) {
        self.vector_state = FloatState::Dirty;
        self.vectors.start_using();
    }

    fn wait_for_mask(&self, is_masked: bool) -> Attempt {
        wait_for(self.buffer.vector_dependency(is_masked.into()).slots)
    }
}

/// [`commit`], after what observers need to know of the CSRs.
fn commit_vector<E: Env>(env: &mut E, inst: &Inst) {
    let (hart, world) = env.parts();
    world.emit(|| Event::Vector {
        hart: hart.id,
        setup: hart.vectors.setup,
        vlenb: hart.vectors.vlenb() as u8,
    });
    commit(env, inst);
    env.hart().use_vectors();
}

#[inline(never)]
pub(super) fn configure<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    let hart = env.hart();
    hart.may_use_vectors()?;
    let (mut rs1, rs2) = (hart.operand(inst.rs1), hart.operand(inst.rs2));
    rs1.after.join(rs2.after);
    wait_for(rs1.after.slots)?;
    commit_vector(env, inst);
    let hart = env.hart();
    let vl = hart.vectors.configure(inst, rs1.value, rs2.value);
    if inst.op != Op::Vsetivli && (inst.rd, inst.rs1) == (Reg::ZERO, Reg::ZERO) {
        rs1.after.join(After::time(*hart.buffer.vector_length()));
    }
    *hart.buffer.vector_length() = rs1.after.time;
    hart.write(inst.rd, vl);
    hart.buffer.set_dependency(inst.rd, rs1.after);
    Ok(())
}

#[inline(never)]
pub(super) fn compute<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    let hart = env.hart();
    hart.may_use_vectors()?;
    let job = hart.vectors.job(inst, hart.frm).ok_or_else(illegal)?;
    let semantics = job.semantics();
    hart.wait_for_mask(job.operands.is_masked)?;
    if semantics.is_float {
        hart.use_float(true)?;
    }
    commit_vector(env, inst);
    let hart = env.hart();
    let sources = (job.operands).sources(semantics, hart.vectors.setup, hart.vectors.vlenb());
    let scalars = (inst.rd, hart.operand(inst.rs1));
    let state = (&mut hart.vectors, hart.fflags);
    let (value, fflags) = hart.buffer.compute_vector((&job, sources), scalars, state);
    hart.write(inst.rd, value);
    (hart.fflags, hart.vectors.setup.vstart) = (fflags, 0);
    Ok(())
}

#[cold]
pub(super) fn access_csr<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    let hart = env.hart();
    hart.may_use_vectors()?;
    let rs1 = hart.operand(inst.rs1);
    let access = CsrAccess::new(inst, rs1.value);
    let after = match access.number {
        VL..=VLENB if access.update.is_some() => return Err(illegal()),
        VL | VTYPE => After::time(*hart.buffer.vector_length()),
        VLENB => After::default(),
        _ => *hart.buffer.vector_csrs(),
    };
    wait_for(after.slots | rs1.after.slots)?;
    commit(env, inst);
    let hart = env.hart();
    let old = hart.vectors.csr(access.number).unwrap_or(0);
    if let Some(new) = access.written(old) {
        hart.use_vectors();
        hart.vectors.set_csr(access.number, new);
        hart.buffer.vector_csrs().join(rs1.after);
    }
    hart.write(inst.rd, old);
    hart.buffer.set_dependency(inst.rd, after);
    Ok(())
}

/// The pieces of an access that can be made, and the element that faults after them.
struct Located {
    pieces: Vec<(Piece, Place)>,
    fault: Option<(u16, Exception)>,
}

#[inline(never)]
pub(super) fn transfer<E: Env>(env: &mut E, inst: &Inst) -> Attempt {
    let hart = env.hart();
    hart.may_use_vectors()?;
    let kind = match inst.op.class() {
        Class::VectorLoad => AccessKind::Load,
        _ => AccessKind::Store,
    };
    let (mut base, stride) = (hart.operand(inst.rs1), hart.operand(inst.rs2));
    let transfer = (hart.vectors.transfer(inst, base.value, stride.value)).ok_or_else(illegal)?;
    let (operands, data) = (transfer.operands, transfer.operands.vd.registers());
    base.after.join(stride.after);
    base.after
        .join(hart.buffer.vector_dependency(operands.vs2.registers()));
    wait_for(base.after.slots)?;
    hart.wait_for_mask(operands.is_masked)?;
    if kind == AccessKind::Load {
        wait_for(hart.buffer.vector_hazards(data))?;
    }
    hart.use_vectors();

    let Located { pieces, fault } = locate(env, inst, &transfer, kind);
    if let Some((_, exception)) = fault.filter(|_| !env.knows_all_translations()) {
        return Err(Step::Trap(exception));
    }
    let is_trimmed = |element| element != 0 && transfer.shape == Shape::FaultFirst;
    if fault.is_none_or(|(element, _)| is_trimmed(element)) || !pieces.is_empty() {
        commit_vector(env, inst);
    }
    let Hart {
        buffer, vectors, ..
    } = env.hart();
    if let (AccessKind::Load, Some(semantics), None) = (kind, inst.op.vector(), fault) {
        let kept = operands.sources(semantics, vectors.setup, vectors.vlenb());
        buffer.set_vector_dependency(data, buffer.vector_dependency(kept & data));
    }
    for (piece, place) in &pieces {
        env.make_room();
        let Hart {
            buffer, vectors, ..
        } = env.hart();
        let value = match kind {
            AccessKind::Load => Operand::default(),
            _ => buffer.vector_data(piece, data, vectors),
        };
        let result = issue_piece(
            env,
            inst,
            (kind, piece.address, *place, piece.size),
            (base, value),
        );
        if kind == AccessKind::Load {
            let Hart {
                buffer, vectors, ..
            } = env.hart();
            buffer.fill_vector(piece, data, result, vectors);
        }
    }
    let setup = &mut env.hart().vectors.setup;
    match fault {
        Some((element, _)) if is_trimmed(element) => setup.vl = element,
        Some((element, exception)) => {
            setup.vstart = element;
            return Err(Step::Trap(exception));
        }
        None => {}
    }
    setup.vstart = 0;
    Ok(())
}

/// A misaligned element is one access for each byte. No part of the element that faults is made.
fn locate<E: Env>(env: &mut E, inst: &Inst, transfer: &Transfer, kind: AccessKind) -> Located {
    let intent = intent(kind);
    let stretch = transfer.stretch(&env.hart().vectors);
    if let Some(stretch) = stretch.filter(|_| env.merges_elements(inst, transfer.elements.len())) {
        let in_ram = |piece: Piece| {
            let place = env.locate(piece.address, piece.size, intent).ok()?;
            place.device.is_none().then_some((piece, place))
        };
        if let Some(pieces) = transfer.merged(stretch).map(in_ram).collect() {
            return Located {
                pieces,
                fault: None,
            };
        }
    }
    let mut wanted = Vec::new();
    transfer.try_for_each(&env.hart().vectors, |piece| {
        let size = if piece.address.is_multiple_of(piece.size.into()) {
            piece.size
        } else {
            1
        };
        wanted.extend((0..piece.size / size).map(|part| Piece {
            address: piece.address.wrapping_add(part.into()),
            offset: piece.offset + usize::from(part),
            size,
            ..piece
        }));
        Some(())
    });
    let mut pieces = Vec::with_capacity(wanted.len());
    for piece in wanted {
        match env.locate(piece.address, piece.size, intent) {
            Ok(place) => pieces.push((piece, place)),
            Err(exception) => {
                pieces.retain(|(earlier, _)| earlier.element != piece.element);
                let fault = Some((piece.element, exception));
                return Located { pieces, fault };
            }
        }
    }
    Located {
        pieces,
        fault: None,
    }
}
