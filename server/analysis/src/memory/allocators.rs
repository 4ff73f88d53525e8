//! Allocators that outside code may replace.
//!
//! A library often calls `malloc` and `free` through pointers that its user may set. What the user puts there is taken to do
//! what it replaces. The program shows what that is in one of two ways: all the functions that it puts in the pointer itself
//! only allocate or free, or the call is the alternative to one of those in a function that does nothing else.

use racelens_ir::{BlockId, Body, Callee, Jump, Op, Operand, Program, Symbol, Var};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::{Point, Points};

/// In instructions.
const MAX_ALLOCATOR_SIZE: usize = 64;
/// An allocator may be so many calls away from the allocation.
const MAX_DEPTH: usize = 3;

/// What a function or a call does to the heap. One like `realloc` does both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HeapRole {
    /// Its result is new memory.
    pub allocates: bool,
    /// The position of the argument that it frees.
    pub frees: Option<usize>,
}

/// A call through a pointer that stands in for its function's own allocation or `free`.
pub(super) struct Alternative {
    pub point: Point,
    pub role: HeapRole,
    /// The register that gets the memory of the function's own allocation.
    pub memory: Option<Var>,
}

/// What a function that only allocates or frees does without any call through a pointer.
#[derive(Default)]
struct OwnWork {
    memory: Option<Var>,
    freed: Option<usize>,
    /// Where it does so.
    blocks: Vec<BlockId>,
}

impl OwnWork {
    fn role(&self) -> HeapRole {
        HeapRole { allocates: self.memory.is_some(), frees: self.freed }
    }
}

/// The registers that a value may have been copied from, its own among them.
fn sources(body: &Body, value: Operand) -> FxHashSet<Var> {
    let mut sources = FxHashSet::default();
    let mut pending = Vec::from_iter(value.var());
    while let Some(var) = pending.pop() {
        if sources.insert(var) {
            pending.extend(body.instrs().filter_map(|instr| match &instr.op {
                Op::Assign(dst, value) if *dst == var => value.source()?.var(),
                _ => None,
            }));
        }
    }
    sources
}

fn parameter_of(body: &Body, value: Operand) -> Option<usize> {
    sources(body, value).into_iter().map(Var::index).filter(|index| *index < body.parameters).min()
}

fn is_returned(body: &Body, var: Var) -> bool {
    body.blocks.iter().any(|block| matches!(block.jump, Jump::Return(value) if sources(body, value).contains(&var)))
}

fn is_through_pointer(op: &Op) -> bool {
    matches!(op, Op::Call { callee: Callee::Value(Operand::Var(_)), .. })
}

/// There is none if the function does anything else, but for calls through pointers.
fn own_work(db: &dyn Db, program: Program<'_>, body: &Body, depth: usize) -> Option<OwnWork> {
    if body.size() > MAX_ALLOCATOR_SIZE {
        return None;
    }
    let mut work = OwnWork::default();
    for (block, id) in body.blocks.iter().zip((0..).map(BlockId)) {
        for op in block.instrs.iter().map(|instr| &instr.op).filter(|op| !is_through_pointer(op)) {
            let (memory, freed) = match *op {
                Op::Allocate { dst, .. } => (Some(dst), None),
                Op::Free(pointer) => (None, Some(pointer)),
                Op::Call { dst, ref arguments, .. } => {
                    let role = role_at(db, program, op.direct_callee()?, depth + 1)?;
                    let freed = role.frees.and_then(|position| arguments.get(position));
                    (dst.filter(|_| role.allocates), freed.map(|argument| argument.value))
                }
                Op::Assign(..) | Op::Load { .. } | Op::Read(..) | Op::Fill(..) | Op::Copy { .. } | Op::Expire(_) => {
                    continue;
                }
                _ => return None,
            };
            if let Some(memory) = memory {
                work.memory = Some(is_returned(body, memory).then_some(memory)?);
            }
            if let Some(freed) = freed {
                work.freed = Some(parameter_of(body, freed)?);
            }
            work.blocks.push(id);
        }
    }
    (work.role() != HeapRole::default()).then_some(work)
}

fn role_at(db: &dyn Db, program: Program<'_>, function: Symbol, depth: usize) -> Option<HeapRole> {
    let body = racelens_ir::body(db, program, function).filter(|_| depth <= MAX_DEPTH)?;
    let work = own_work(db, program, body, depth)?;
    (!body.instrs().any(|instr| is_through_pointer(&instr.op))).then(|| work.role())
}

/// What a function does to the heap, if it does nothing else.
#[salsa::tracked(returns(copy))]
pub(super) fn heap_role<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<HeapRole> {
    role_at(db, program, function, 0)
}

pub(super) fn alternatives(db: &dyn Db, program: Program<'_>, function: Symbol, body: &Body) -> Vec<Alternative> {
    let mut alternatives = Vec::new();
    let has_pointer_call = body.instrs().any(|instr| is_through_pointer(&instr.op));
    let Some(work) = has_pointer_call.then(|| own_work(db, program, body, 0)).flatten() else { return alternatives };
    let own = || work.blocks.iter().map(|block| block.index());
    let related = &body.blocks_from(own()) | &body.blocks_to(own());
    let mut points = Points::new(function);
    for (block, id) in body.blocks.iter().zip((0..).map(BlockId)) {
        let is_apart = !related[id.index()];
        for op in block.instrs.iter().map(|instr| &instr.op) {
            let (Some(point), Op::Call { dst, arguments, .. }) = (points.next(op), op) else { continue };
            let is_freed = |value| work.freed.is_some() && parameter_of(body, value) == work.freed;
            let role = HeapRole {
                allocates: work.memory.is_some() && dst.is_some_and(|dst| is_returned(body, dst)),
                frees: arguments.iter().position(|argument| is_freed(argument.value)),
            };
            let is_alike = (role.allocates, role.frees.is_some()) == (work.memory.is_some(), work.freed.is_some());
            if is_through_pointer(op) && is_apart && is_alike {
                alternatives.push(Alternative { point, role, memory: work.memory });
            }
        }
    }
    alternatives
}
