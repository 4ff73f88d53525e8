//! The memory that must be ready, and what each instruction does to it.

use racelens_domains::Strided;
use racelens_ir::{Base, Instr, Op, Operand, Rvalue, SyncOp};
use rustc_hash::FxHashSet;

use crate::behaviour::Function;
use crate::behaviour::effects::is_tear_down;
use crate::memory::{Object, Origin, Point, Points, PointsToSet, UNBOUNDED};

/// What makes a resource ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Preparation {
    /// A call such as `pthread_mutex_init`.
    Call,
    /// An initialiser, or any other write of the lock's bytes.
    Bytes,
    /// A store of an address that is made on the spot, and so is not null.
    Pointer,
}

/// A lock, or a pointer to one, that must be ready before it is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Resource {
    pub object: Object,
    pub offsets: Strided,
    pub preparation: Preparation,
    /// It lies in the object that the site accesses, so the site does not run once that is freed.
    pub is_with_data: bool,
}

/// What an instruction does to a resource.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Born,
    SetUp,
    TornDown,
    Gone,
}

/// A change to a resource, and all that its instruction may act on.
pub(super) struct Action {
    pub change: Change,
    pub targets: PointsToSet,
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

    /// What an instruction does to the resource, if anything.
    pub fn action(self, code: Function<'_>, instr: &Instr, point: Option<Point>) -> Option<Action> {
        let place = |place| code.facts.of_place(place);
        let if_within = |change, targets: PointsToSet, size| {
            if self.is_within(&targets, size) { Some(Action { change, targets }) } else { None }
        };
        match (&instr.op, self.preparation) {
            (&Op::Allocate { zeroed, .. }, _) if point.as_ref() == self.allocation().first() => {
                let is_ready = zeroed && self.preparation == Preparation::Bytes;
                if is_ready { None } else { Some(Action { change: Change::Born, targets: PointsToSet::default() }) }
            }
            (&Op::Free(pointer), _) => {
                let change = if self.is_with_data { Change::Gone } else { Change::TornDown };
                if_within(change, code.facts.of_operand(pointer), None)
            }
            (Op::Fill(lock, ..), _) if is_tear_down(code.body, instr) => {
                if_within(Change::TornDown, place(lock), Some(1))
            }
            // A copy of a lock that is in use is no lock. An initialiser comes from a variable with no name.
            (Op::Copy { to, from, .. }, Preparation::Call | Preparation::Bytes)
                if to.ty.is_aggregate()
                    && to.ty.is_compatible(self.object.ty)
                    && !matches!(from.base, Base::Local(var) if code.body.locals[var.index()].name.is_none()) =>
            {
                if_within(Change::TornDown, place(to), to.size())
            }
            (&Op::Sync { op: SyncOp::Reset, object, .. }, Preparation::Call) => {
                if_within(Change::SetUp, code.facts.of_operand(object), Some(1))
            }
            (Op::Store { place: to, .. } | Op::Fill(to, ..) | Op::Copy { to, .. }, Preparation::Bytes) => {
                let has_size_of_place = to.ty.is_aggregate() || matches!(instr.op, Op::Store { .. });
                let size = if has_size_of_place { to.size() } else { None };
                if_within(Change::SetUp, place(to), size)
            }
            (Op::Store { place: to, value, .. }, Preparation::Pointer) if self.is_within(&place(to), to.size()) => {
                let change = if is_made_here(code, *value) { Change::SetUp } else { Change::TornDown };
                Some(Action { change, targets: place(to) })
            }
            _ => None,
        }
    }

    pub fn actions(self, code: Function<'_>) -> Vec<Action> {
        let mut points = Points::new(code.symbol);
        let mut actions = Vec::new();
        for instr in code.body.instrs() {
            let point = points.next(&instr.op);
            actions.extend(self.action(code, instr, point));
        }
        actions
    }
}
