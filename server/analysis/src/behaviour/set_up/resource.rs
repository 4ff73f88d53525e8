//! The memory that must be ready, and what each instruction does to it.

use racelens_domains::Strided;
use racelens_ir::{Base, Instr, Op, Operand, Rvalue, SyncOp};
use rustc_hash::FxHashSet;

use crate::behaviour::Function;
use crate::behaviour::effects::is_tear_down;
use crate::memory::{Object, Origin, Point, Points, PointsToSet, UNBOUNDED};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Preparation {
    /// A call such as `pthread_mutex_init`.
    Call,
    /// An initialiser, or any other write of the lock's bytes.
    Bytes,
    /// A store of an address that is made on the spot, and so is not null.
    Pointer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Resource {
    pub object: Object,
    pub offsets: Strided,
    pub preparation: Preparation,
    /// It lies in the object that the site accesses, so the site does not run once that is freed.
    pub is_with_data: bool,
}

/// What an instruction does to a cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Born,
    SetUp,
    TornDown,
    Gone,
}

/// Whether a pointer is an allocation, an address or the result of a call, and no copy of one that may be null.
fn is_made_here(code: Function<'_>, value: Operand) -> bool {
    let mut seen = FxHashSet::default();
    let mut pending = vec![value];
    while let Some(value) = pending.pop() {
        let Some(var) = value.var().filter(|var| var.index() >= code.body.parameters) else { return false };
        for instr in code.body.instrs().filter(|instr| instr.op.defines() == Some(var)) {
            match instr.op {
                Op::Allocate { .. } | Op::Call { .. } | Op::Assign(_, Rvalue::Address(_)) => {}
                Op::Assign(_, Rvalue::Use(source) | Rvalue::Retype(source, _)) if seen.insert(source) => {
                    pending.push(source)
                }
                _ => return false,
            }
        }
    }
    true
}

impl Resource {
    pub fn stands_for_many(self) -> bool {
        !self.object.unique || self.offsets.exact().is_none()
    }

    pub fn is_within(self, targets: &PointsToSet, size: Option<u64>) -> bool {
        let mut own = targets.iter().filter(|target| target.object == self.object);
        own.any(|target| target.position.offsets().overlaps(size.unwrap_or(UNBOUNDED), self.offsets, 1))
    }

    pub fn allocation(&self) -> &[Point] {
        if let Origin::Heap(points) = &self.object.origin { points } else { &[] }
    }

    /// The event, and all that the instruction may act on.
    pub fn change(self, code: Function<'_>, instr: &Instr, point: Option<Point>) -> Option<(Change, PointsToSet)> {
        let place = |place| code.facts.of_place(place);
        let (change, targets, size) = match (&instr.op, self.preparation) {
            (&Op::Allocate { zeroed, .. }, _) if point.as_ref() == self.allocation().first() => {
                let is_ready = zeroed && self.preparation == Preparation::Bytes;
                return (!is_ready).then(|| (Change::Born, PointsToSet::default()));
            }
            (&Op::Free(pointer), _) => {
                (if self.is_with_data { Change::Gone } else { Change::TornDown }, code.facts.of_operand(pointer), None)
            }
            (Op::Fill(lock, ..), _) if is_tear_down(code.body, instr) => (Change::TornDown, place(lock), Some(1)),
            // A copy of a lock that is in use is no lock. An initialiser comes from a variable with no name.
            (Op::Copy { to, from, .. }, Preparation::Call | Preparation::Bytes)
                if to.ty.is_aggregate()
                    && to.ty.is_compatible(self.object.ty)
                    && !matches!(from.base, Base::Local(var) if code.body.locals[var.index()].name.is_none()) =>
            {
                (Change::TornDown, place(to), to.size())
            }
            (&Op::Sync { op: SyncOp::Reset, object, .. }, Preparation::Call) => {
                (Change::SetUp, code.facts.of_operand(object), Some(1))
            }
            (Op::Store { place: to, .. } | Op::Fill(to, ..) | Op::Copy { to, .. }, Preparation::Bytes) => (
                Change::SetUp,
                place(to),
                to.size().filter(|_| to.ty.is_aggregate() || matches!(instr.op, Op::Store { .. })),
            ),
            (Op::Store { place: to, value, .. }, Preparation::Pointer) if self.is_within(&place(to), to.size()) => {
                (if is_made_here(code, *value) { Change::SetUp } else { Change::TornDown }, place(to), to.size())
            }
            _ => return None,
        };
        self.is_within(&targets, size).then_some((change, targets))
    }

    pub fn changes(self, code: Function<'_>) -> Vec<(Change, PointsToSet)> {
        let mut points = Points::new(code.symbol);
        code.body.instrs().filter_map(|instr| self.change(code, instr, points.next(&instr.op))).collect()
    }
}
