//! What a piece of code reads and writes, itself and in what it calls.

use racelens_ir::{Base, Callee, Instr, Op, Operand, Program, SyncOp, Var};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::Function;
use crate::Site;
use crate::memory::{PointsToSet, Target};

/// Code with more instructions than this, its callees included, has no footprint.
const MAX_INSTRS: usize = 4000;

/// The memory that one access may touch.
struct Bytes {
    /// Empty if they could be anywhere.
    targets: PointsToSet,
    /// Absent if they may run to the end of their array or object.
    size: Option<u64>,
}

impl Bytes {
    fn overlaps(&self, other: &Self) -> bool {
        self.targets.may_overlap(self.size, &other.targets, other.size)
    }
}

/// The memory and the registers that a piece of code uses.
#[derive(Default)]
pub struct Footprint {
    reads: Vec<Bytes>,
    writes: Vec<Bytes>,
    frees: Vec<Bytes>,
    /// The registers of the function that the code stands in.
    used: FxHashSet<Var>,
    defined: FxHashSet<Var>,
}

impl Footprint {
    /// Whether two pieces of one function do the same in either order, but for what one of them frees.
    pub fn commutes_with(&self, other: &Self) -> bool {
        let disturbs = |a: &Self, b: &Self| {
            let mut touched = b.reads.iter().chain(&b.writes);
            touched.any(|bytes| a.writes.iter().any(|written| written.overlaps(bytes)))
                || a.defined.iter().any(|var| b.used.contains(var) || b.defined.contains(var))
        };
        !disturbs(self, other) && !disturbs(other, self)
    }

    /// Whether it frees every object that some other code writes, so that nobody sees those writes.
    pub fn discards(&self, other: &Self) -> bool {
        let is_freed = |written: &Target| {
            let mut freed = self.frees.iter().flat_map(|own| own.targets.iter());
            freed.any(|own| own.object == written.object)
        };
        other.writes.iter().all(|written| !written.targets.is_empty() && written.targets.iter().all(is_freed))
    }

    /// Whether it surely has a write that can reach a place. One that may go anywhere does not count.
    pub fn overwrites(&self, place: &PointsToSet) -> bool {
        let place = Bytes { targets: place.clone(), size: Some(1) };
        self.writes.iter().any(|written| !written.targets.is_empty() && written.overlaps(&place))
    }

    fn add(&mut self, code: Function<'_>, instr: &Instr) {
        for access in instr.op.accesses().iter().filter(|access| !matches!(access.place.base, Base::Literal(_))) {
            let bytes = Bytes { targets: code.facts.of_place(access.place), size: access.size() };
            // A string that is known to be nowhere is a literal.
            let is_literal = bytes.targets.is_empty() && !matches!(instr.op, Op::Load { .. });
            if access.writes {
                self.writes.push(bytes);
            } else if !is_literal {
                self.reads.push(bytes);
            }
        }
        let through =
            |pointer: Operand, size| pointer.var().map(|var| Bytes { targets: code.facts.targets(var), size });
        match &instr.op {
            Op::Load { .. } | Op::Store { .. } | Op::Update { .. } | Op::CompareSwap { .. } => {}
            Op::Read(..) | Op::Fill(..) | Op::Copy { .. } | Op::Expire(_) => {}
            Op::Free(pointer) => self.frees.extend(through(*pointer, None)),
            Op::Spawn { handle, .. } => self.writes.extend(through(*handle, Some(1))),
            Op::Sync {
                op: SyncOp::Reset | SyncOp::SetKind | SyncOp::SemaphoreInit | SyncOp::BarrierInit,
                object,
                ..
            } => {
                self.writes.extend(through(*object, Some(1)));
            }
            Op::Assign(..) | Op::Fence(_) | Op::Membar(..) | Op::Allocate { .. } | Op::Call { .. } => {}
            Op::Lock { .. } | Op::Unlock(_) | Op::Wait { .. } | Op::OnceBegin { .. } | Op::OnceEnd(_) => {}
            Op::Sync { .. } | Op::Join { .. } | Op::Register { .. } | Op::SetJump { .. } => {}
        }
    }
}

/// There is none if the code is too large, or calls unknown code. What the threads that it starts do is no part of it.
pub fn footprint(db: &dyn Db, program: Program<'_>, site: Site) -> Option<Footprint> {
    let code = Function::new(db, program, site.function)?;
    let mut found = Footprint::default();
    let mut pending = Vec::new();
    for instr in code.instrs_in(site.span) {
        found.used.extend(&instr.uses);
        found.defined.extend(instr.op.defines());
        pending.push((code, instr));
    }
    let jumps = code.body.blocks.iter().filter(|block| site.span.contains(block.jump_span));
    found.used.extend(jumps.filter_map(|block| block.jump.value()?.var()));
    let mut seen = FxHashSet::default();
    let mut left = MAX_INSTRS;
    while let Some((code, instr)) = pending.pop() {
        left = left.checked_sub(1)?;
        if let Op::Call { callee: Callee::Opaque, .. } = instr.op {
            return None;
        }
        found.add(code, instr);
        for callee in code.callees(&instr.op) {
            if seen.insert(callee) {
                let callee = Function::new(db, program, callee)?;
                pending.extend(callee.body.instrs().map(|instr| (callee, instr)));
            }
        }
    }
    Some(found)
}

/// Where the access at a site may go, from any caller. Unlike a race, it has the objects that no other thread sees.
pub fn places_in(db: &dyn Db, program: Program<'_>, access: Site) -> PointsToSet {
    let Some(code) = Function::new(db, program, access.function) else { return PointsToSet::default() };
    let mut found = Vec::new();
    for instr in code.body.instrs().filter(|instr| instr.span == access.span) {
        instr.op.each_place(|place| found.extend(code.facts.of_place(place).iter().copied()));
    }
    found.into_iter().collect()
}
