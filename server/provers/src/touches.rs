//! What single instructions and calls do to memory and locks, as far as the first stages know.

use racelens_analysis::locksets::summary;
use racelens_analysis::memory::{self, Facts, MemoryLocation, Object, Origin, PointsToSet, UNBOUNDED};
use racelens_domains::Strided;
use racelens_ir::{BlockId, Body, Callee, Linkage, Op, Operand, Program, Symbol, program};
use racelens_syntax::Db;

/// An instruction of some function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Spot {
    pub function: Symbol,
    pub block: BlockId,
    pub position: usize,
}

/// What an instruction does to the memory that it reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Touch {
    Read,
    Write,
    /// It takes or releases a lock.
    Lock,
    /// It is any other operation on a lock, a semaphore or the like.
    Sync,
    /// It gives the pointer to unknown code.
    Unknown,
}

/// Some bytes from wherever a pointer leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Extent {
    pub targets: PointsToSet,
    pub size: Option<u64>,
}

impl Extent {
    pub fn locations(&self) -> impl Iterator<Item = MemoryLocation> {
        self.targets.iter().map(|target| match self.size {
            Some(UNBOUNDED) => MemoryLocation { object: target.object, offsets: Strided::at(0), size: UNBOUNDED },
            size => {
                let (offsets, size) = target.position.extent(size);
                MemoryLocation { object: target.object, offsets, size }
            }
        })
    }

    /// Whether it gets to some bytes of one of the program's own objects through a pointer from outside.
    pub fn meets_from_outside(&self, db: &dyn Db, program: Program<'_>, location: MemoryLocation) -> bool {
        self.targets.any_outside()
            && Self { targets: self.targets.iter().filter(|own| own.object.is_outside()).copied().collect(), ..*self }
                .meets(db, program, location)
    }

    /// Whether it may share a byte with a location through one of the program's own pointers.
    pub fn meets_directly(&self, location: MemoryLocation) -> bool {
        self.locations()
            .any(|own| own.object == location.object && location.offsets.overlaps(location.size, own.offsets, own.size))
    }

    /// Whether it may share a byte with some bytes of one of the program's own objects.
    pub fn meets(&self, db: &dyn Db, program: Program<'_>, location: MemoryLocation) -> bool {
        let overlaps = |(offsets, size)| location.offsets.overlaps(location.size, offsets, size);
        self.locations().any(|own| match own.object.is_outside() {
            true => {
                let aliases = memory::aliases_by_type(db, program, own.object, false, location.object);
                aliases.iter().any(|alias| overlaps(alias.of(own)))
            }
            false => own.object == location.object && overlaps((own.offsets, own.size)),
        })
    }
}

/// Everything that an operation does to memory, by itself.
pub(crate) fn touches(db: &dyn Db, program: Program<'_>, facts: &Facts, op: &Op) -> Vec<(Touch, Extent)> {
    let through = |touch, pointer: Operand, size| (touch, Extent { targets: facts.pointees(pointer), size });
    let on = |touch, object: Operand| through(touch, object, Some(1));
    match *op {
        Op::Free(pointer) => vec![through(Touch::Write, pointer, Some(UNBOUNDED))],
        Op::Spawn { handle, .. } => {
            vec![through(Touch::Write, handle, Some(program::program_target(db, program).pointer))]
        }
        Op::Lock { lock, .. } | Op::Unlock(lock) => vec![on(Touch::Lock, lock)],
        Op::Wait { lock: object, .. }
        | Op::OnceBegin { control: object, .. }
        | Op::OnceEnd(object)
        | Op::Sync { object, .. } => vec![on(Touch::Sync, object)],
        Op::Call { callee, ref arguments, .. } if may_be_unknown(db, program, facts, callee) => {
            arguments.iter().map(|argument| through(Touch::Unknown, argument.value, Some(UNBOUNDED))).collect()
        }
        _ => Vec::from_iter(op.accesses().into_iter().map(|access| {
            let touch = if access.writes { Touch::Write } else { Touch::Read };
            (touch, Extent { targets: facts.of_place(access.place), size: access.size() })
        })),
    }
}

/// Whether an operation may change some bytes, other than by ending their object's life.
pub(crate) fn may_change(db: &dyn Db, program: Program<'_>, facts: &Facts, op: &Op, location: MemoryLocation) -> bool {
    let changes = |(touch, extent): (Touch, Extent)| touch != Touch::Read && extent.meets(db, program, location);
    !matches!(op, Op::Free(_) | Op::Expire(_)) && touches(db, program, facts, op).into_iter().any(changes)
}

pub(crate) fn may_be_unknown(db: &dyn Db, program: Program<'_>, facts: &Facts, callee: Callee) -> bool {
    let Callee::Value(callee) = callee else { return true };
    let callees = facts.pointees(callee).callees();
    callees.functions.is_empty() || callees.may_be_unknown(db, program)
}

/// What a call of a function does, with all that it calls, that its caller can't do without.
pub(crate) struct Consequences {
    /// It may `longjmp`, or end its thread.
    pub escapes: bool,
    /// The locks that it may take or release for its caller. One with no targets may be any.
    pub locks: Vec<Extent>,
}

pub(crate) fn consequences(db: &dyn Db, program: Program<'_>, function: Symbol) -> Consequences {
    let Some(effect) = summary::effect(db, program, function) else {
        return Consequences { escapes: false, locks: Vec::new() };
    };
    let locks = effect.changed_locks().into_iter().map(|targets| Extent { targets, size: Some(1) });
    Consequences { escapes: effect.may_escape(), locks: locks.collect() }
}

pub(crate) fn spots(function: Symbol, body: &Body) -> impl Iterator<Item = (Spot, &Op)> {
    body.blocks.iter().zip((0..).map(BlockId)).flat_map(move |(own, block)| {
        own.instrs.iter().enumerate().map(move |(position, instr)| (Spot { function, block, position }, &instr.op))
    })
}

/// Whether only the program's own instructions reach an object, and by its own name. Beside a `main`, outside code has only what it is given.
pub(crate) fn is_trackable(db: &dyn Db, program: Program<'_>, object: Object) -> bool {
    let is_own = match object.origin {
        Origin::Global(symbol) => {
            symbol.linkage() != Linkage::External || racelens_ir::variable(db, program, symbol).defined
        }
        Origin::Heap(_) => true,
        // No instruction says where further arguments are stored.
        Origin::Local { function, .. } => {
            racelens_ir::body(db, program, function).is_some_and(|body| body.varargs.is_none())
        }
        Origin::Function(_) | Origin::Merged(_) | Origin::Reused(_) | Origin::Outside(..) | Origin::Instance(_) => {
            false
        }
    };
    let is_hidden = !object.lent && (!object.nameable || program::entries(db, program).main.is_some());
    is_own && is_hidden && !object.is_reused && object.arenas.is_empty()
}
