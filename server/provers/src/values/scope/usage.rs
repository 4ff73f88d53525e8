//! What each function does by itself: the objects that it accesses, and the functions that it calls or starts.

use racelens_domains::numeric::Interval;
use racelens_ir::*;
use racelens_syntax::Db;

use crate::IndexSet;
use crate::values::cells;
use racelens_analysis::memory;
use racelens_analysis::memory::{Callees, Object, PointsToSet, UNBOUNDED};

/// What a load may read. Many share one large set of targets, so it is not spelled out.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Load {
    targets: PointsToSet,
    size: Option<u64>,
}

impl Load {
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        self.targets.iter().map(|target| target.object)
    }

    /// Each object, with the offsets and the size of the bytes in it.
    pub fn extents(&self) -> impl Iterator<Item = (Object, (Interval, u64))> {
        self.targets.iter().map(|target| {
            let (offsets, size) = target.position.extent(self.size);
            (target.object, (cells::hull(offsets), size.min(UNBOUNDED)))
        })
    }
}

/// What a function does by itself.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Usage {
    pub size: usize,
    pub loads: Vec<Load>,
    pub writes: Vec<Object>,
    pub locks: Vec<Object>,
    /// It may write whatever outside code can name, and may release any lock.
    pub writes_outside: bool,
    pub unlocks_anything: bool,
    pub callees: Vec<Symbol>,
    pub started: Vec<Symbol>,
    /// It starts a thread, or leaves its caller otherwise than by returning.
    pub starts: bool,
    pub escapes: bool,
    pub asserts: bool,
}

#[salsa::tracked]
pub(super) fn usage<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Usage {
    let Some(body) = racelens_ir::body(db, program, function) else { return Usage::default() };
    let facts = memory::facts(db, program, function);
    let mut usage = Usage::default();
    let mut loads: IndexSet<Load> = IndexSet::default();
    let [mut written, mut locked]: [IndexSet<PointsToSet>; 2] = Default::default();
    let [mut called, mut started]: [IndexSet<Symbol>; 2] = Default::default();
    for instr in body.instrs() {
        match &instr.op {
            // None of these changes a value, or reads one that is tracked.
            Op::Fill(_, Extent::Object, _) | Op::Expire(_) | Op::Read(..) => {}
            Op::Load { .. }
            | Op::Store { .. }
            | Op::Update { .. }
            | Op::CompareSwap { .. }
            | Op::Fill(..)
            | Op::Copy { .. } => {
                for access in instr.op.accesses() {
                    if access.writes {
                        written.insert(facts.of_place(access.place));
                    } else if access.extent == Extent::Typed {
                        loads.insert(Load { targets: facts.of_place(access.place), size: access.size() });
                    }
                }
            }
            Op::Allocate { dst, .. } => {
                written.insert(facts.targets(*dst));
            }
            Op::Lock { lock, .. }
            | Op::Unlock(lock)
            | Op::Wait { lock, .. }
            | Op::OnceBegin { control: lock, .. }
            | Op::OnceEnd(lock) => {
                usage.unlocks_anything |= facts.pointees(*lock).is_empty() || facts.pointees(*lock).any_outside();
                locked.insert(facts.pointees(*lock));
            }
            Op::Spawn { handle, function, .. } => {
                written.insert(facts.pointees(*handle));
                let callees = facts.callees(*function).functions.into_iter();
                started.extend(callees.map(|function| program::thread_entry(db, program, function)));
                usage.starts = true;
            }
            Op::Register { function, .. } => {
                started.extend(facts.callees(*function).functions);
                usage.starts = true;
            }
            Op::Call { callee, arguments, .. } => {
                let callees = if let Callee::Value(callee) = callee {
                    facts.pointees(*callee).callees()
                } else {
                    Callees::default()
                };
                if *callee == Callee::Opaque || callees.may_be_unknown(db, program) {
                    usage.writes_outside |= *callee != Callee::Opaque || !arguments.is_empty();
                    written.extend(arguments.iter().map(|argument| facts.pointees(argument.value)));
                }
                called.extend(callees.functions);
            }
            Op::Assign(..) | Op::Fence(_) | Op::Membar(..) | Op::Free(_) => {}
            Op::Sync { .. } | Op::Join { .. } | Op::SetJump { .. } => {}
        }
    }
    let objects = |sets: &IndexSet<PointsToSet>| {
        Vec::from_iter(sets.iter().flat_map(|set| set.iter().map(|target| target.object)).collect::<IndexSet<_>>())
    };
    Usage {
        size: body.size(),
        loads: Vec::from_iter(loads),
        writes_outside: usage.writes_outside || written.iter().any(PointsToSet::any_outside),
        writes: objects(&written),
        locks: objects(&locked),
        callees: Vec::from_iter(called),
        started: Vec::from_iter(started),
        escapes: body.blocks.iter().any(|block| matches!(block.jump, Jump::ExitThread(_) | Jump::LongJump)),
        asserts: !body.synthetic && body.blocks.iter().any(|block| block.jump == Jump::Fail),
        ..usage
    }
}
