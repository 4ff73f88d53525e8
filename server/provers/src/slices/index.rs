//! What a slicer looks up: who enters each function, and who touches each object.

use racelens_analysis::memory::{self, Functions, MemoryLocation, Object, PointsToSet, function_set};
use racelens_analysis::{IndexMap, IndexSet};
use racelens_ir::{Callee, Op, Operand, Program, Role, Symbol, SyncOp, program};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use crate::touches::{Extent, Spot, Touch, may_be_unknown, spots, touches};

/// How an instruction makes functions run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Entry {
    Call,
    /// It starts a thread in one, or registers one.
    Start,
    /// It gives them to unknown code.
    HandOver,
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
    /// The instructions that may detach a thread.
    pub detaches: Vec<Spot>,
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
                    Op::Sync { op: SyncOp::Detach, .. } if solution.detaches_threads => index.detaches.push(spot),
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

    fn at<'a>(&'a self, groups: &'a [usize]) -> impl Iterator<Item = (Touch, &'a Extent, &'a [Spot])> {
        groups
            .iter()
            .filter_map(|group| self.groups.get_index(*group))
            .map(|((touch, extent), spots)| (*touch, extent, &spots[..]))
    }

    /// Those that may touch a location in an object that is not lent to outside code, by the program's own pointers.
    pub fn touching(&self, location: MemoryLocation) -> impl Iterator<Item = (Touch, &[Spot])> {
        let groups = self.by_object.get(&location.object).map_or(&[][..], Vec::as_slice);
        self.at(groups)
            .filter(move |(_, extent, _)| extent.meets_directly(location))
            .map(|(touch, _, spots)| (touch, spots))
    }

    /// Those that the first stages take to touch it through a pointer from outside.
    pub fn touching_from_outside(&self, db: &dyn Db, program: Program<'_>, location: MemoryLocation) -> Vec<Spot> {
        let groups = if location.object.nameable { &self.outside[..] } else { &[] };
        let meeting = self.at(groups).filter(|(_, extent, _)| extent.meets_from_outside(db, program, location));
        meeting.flat_map(|(_, _, spots)| spots).copied().collect()
    }
}
