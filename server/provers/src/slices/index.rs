//! What a slicer looks up: who enters each function, and who touches each object.

use racelens_analysis::locksets::summary;
use racelens_analysis::memory::{self, Facts, Functions, MemoryLocation, Object, PointsToSet, UNBOUNDED, function_set};
use racelens_analysis::{IndexMap, IndexSet};
use racelens_domains::Strided;
use racelens_ir::{BlockId, Body, Callee, Op, Operand, Program, Role, Symbol, SyncOp, program};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

/// An instruction of some function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Spot {
    pub function: Symbol,
    pub block: BlockId,
    pub position: usize,
}

/// How an instruction makes functions run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Entry {
    Call,
    /// It starts a thread in one, or registers one.
    Start,
    /// It gives them to unknown code.
    HandOver,
}

/// What an instruction does to the memory that it reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Touch {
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
pub(super) struct Extent {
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
pub(super) fn touches(db: &dyn Db, program: Program<'_>, facts: &Facts, op: &Op) -> Vec<(Touch, Extent)> {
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

pub(super) fn may_be_unknown(db: &dyn Db, program: Program<'_>, facts: &Facts, callee: Callee) -> bool {
    let Callee::Value(callee) = callee else { return true };
    let callees = facts.pointees(callee).callees();
    callees.functions.is_empty() || callees.may_be_unknown(db, program)
}

/// What a call of a function does, with all that it calls, that its caller can't do without.
pub(super) struct Consequences {
    /// It may `longjmp`, or end its thread.
    pub escapes: bool,
    /// The locks that it may take or release for its caller. One with no targets may be any.
    pub locks: Vec<Extent>,
}

pub(super) fn consequences(db: &dyn Db, program: Program<'_>, function: Symbol) -> Consequences {
    let Some(effect) = summary::effect(db, program, function) else {
        return Consequences { escapes: false, locks: Vec::new() };
    };
    let locks = effect.changed_locks().into_iter().map(|targets| Extent { targets, size: Some(1) });
    Consequences { escapes: effect.may_escape(), locks: locks.collect() }
}

pub(super) fn spots(function: Symbol, body: &Body) -> impl Iterator<Item = (Spot, &Op)> {
    body.blocks.iter().zip((0..).map(BlockId)).flat_map(move |(own, block)| {
        own.instrs.iter().enumerate().map(move |(position, instr)| (Spot { function, block, position }, &instr.op))
    })
}

/// The entrances of a program's functions. The instructions that enter the same functions in the same way are a group.
#[derive(Default)]
pub(super) struct CallIndex {
    pub groups: IndexMap<(Entry, Functions), Vec<Spot>>,
    /// For each function, the groups that enter it.
    pub entering: FxHashMap<Symbol, Vec<usize>>,
    /// For each function, its own instructions that enter any, each with its group.
    pub leaving: FxHashMap<Symbol, Vec<(Spot, usize)>>,
    /// Of each function that may run.
    pub sizes: IndexMap<Symbol, usize>,
    /// The instructions that join or detach a thread.
    pub joins: Vec<Spot>,
    /// A thread starts in unknown code, which may write whatever it can name.
    pub starts_unknown: bool,
}

impl CallIndex {
    pub fn new(db: &dyn Db, program: Program<'_>) -> Self {
        let mut index = Self::default();
        let solution = memory::solution(db, program);
        let mut sets = FxHashMap::default();
        for &function in solution.reachable.iter().filter(|own| !program::is_variable(db, program, **own)) {
            let Some(body) = racelens_ir::body(db, program, function) else { continue };
            let facts = memory::facts(db, program, function);
            index.sizes.insert(function, body.size());
            let mut own = |pointer: Operand| {
                let set = |targets: &PointsToSet| function_set(targets.callees().functions);
                *sets.entry(facts.pointees(pointer)).or_insert_with_key(set)
            };
            for (spot, op) in spots(function, body) {
                let mut handed = Vec::new();
                match *op {
                    Op::Call { callee, ref arguments, .. } => {
                        if let Callee::Value(callee) = callee {
                            index.add(spot, Entry::Call, own(callee));
                        }
                        if may_be_unknown(db, program, facts, callee) {
                            handed.extend(arguments.iter().map(|argument| argument.value));
                        }
                    }
                    Op::Spawn { function, .. } => {
                        index.starts_unknown |= may_be_unknown(db, program, facts, Callee::Value(function));
                        let all = own(function).get().0.iter().map(|own| program::thread_entry(db, program, *own));
                        index.add(spot, Entry::Start, function_set(all));
                    }
                    Op::Register { function, role: Role::Table, .. } => handed.push(function),
                    Op::Register { function, .. } => index.add(spot, Entry::Start, own(function)),
                    Op::Store { ref place, value, .. } if facts.of_place(place).any_outside() => handed.push(value),
                    Op::Join { .. } => index.joins.push(spot),
                    Op::Sync { op: SyncOp::Detach, .. } if solution.detaches_threads => index.joins.push(spot),
                    _ => {}
                }
                for functions in handed.into_iter().filter_map(|value| facts.callbacks(value)) {
                    index.add(spot, Entry::HandOver, functions);
                }
            }
        }
        index
    }

    fn add(&mut self, spot: Spot, entry: Entry, functions: Functions) {
        let slot = self.groups.entry((entry, functions));
        let group = slot.index();
        let spots = slot.or_default();
        if spots.is_empty() {
            for function in &functions.0 {
                self.entering.entry(*function).or_default().push(group);
            }
        }
        spots.push(spot);
        self.leaving.entry(spot.function).or_default().push((spot, group));
    }

    pub fn group(&self, group: usize) -> (Entry, &'static [Symbol], &[Spot]) {
        let (&(entry, functions), spots) = self.groups.get_index(group).expect("it is the index of a group");
        (entry, &functions.get().0, spots)
    }

    /// The instructions that enter a function.
    pub fn entrances(&self, function: Symbol) -> impl Iterator<Item = (Entry, Spot)> {
        let groups = self.entering.get(&function).into_iter().flatten().map(|group| self.group(*group));
        groups.flat_map(|(entry, _, spots)| spots.iter().map(move |spot| (entry, *spot)))
    }
}

/// The instructions that touch each object.
#[derive(Default)]
pub(super) struct MemoryIndex {
    groups: IndexMap<(Touch, Extent), Vec<Spot>>,
    by_object: FxHashMap<Object, Vec<usize>>,
    /// The groups whose pointers may come from outside.
    outside: Vec<usize>,
}

impl MemoryIndex {
    pub fn new(db: &dyn Db, program: Program<'_>, calls: &CallIndex) -> Self {
        let mut index = Self::default();
        for &function in calls.sizes.keys() {
            let Some(body) = racelens_ir::body(db, program, function) else { continue };
            let facts = memory::facts(db, program, function);
            for (spot, op) in spots(function, body) {
                for key in touches(db, program, facts, op) {
                    index.groups.entry(key).or_default().push(spot);
                }
            }
        }
        for (group, (_, extent)) in index.groups.keys().enumerate() {
            let objects = extent.targets.iter().map(|target| target.object).filter(|object| !object.lent);
            for object in IndexSet::from_iter(objects) {
                index.by_object.entry(object).or_default().push(group);
            }
            if extent.targets.any_outside() {
                index.outside.push(group);
            }
        }
        index
    }

    /// Those that may touch a location in an object that is not lent to outside code.
    pub fn touching(
        &self,
        db: &dyn Db,
        program: Program<'_>,
        location: MemoryLocation,
    ) -> Vec<(Touch, &Extent, &[Spot])> {
        let outside = if location.object.nameable { &self.outside[..] } else { &[] };
        let groups = self.by_object.get(&location.object).into_iter().flatten().chain(outside);
        let groups = groups.filter_map(|group| self.groups.get_index(*group));
        let meeting = groups.filter(|((_, extent), _)| extent.meets(db, program, location));
        meeting.map(|((touch, extent), spots)| (*touch, extent, &spots[..])).collect()
    }
}
