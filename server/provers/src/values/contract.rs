//! What the analysis of one root relies on, and what it guarantees.
//!
//! A root is a thread's function, or a function that is too large or too recursive to be analysed at each of its calls.
//! Its [`Task`] holds only what concerns the objects that it may touch, so an edit elsewhere finds its analysis memoised.

use std::collections::BTreeMap;
use std::sync::Arc;

use racelens_ir::options::Check;
use racelens_ir::{BlockId, Program, Symbol};
use racelens_syntax::{Db, Span};
use rustc_hash::FxHashSet;

use super::environment::Merge;
use super::ghosts::{GhostPlan, Survey};
use super::happens_before::SyncFacts;
use super::monitors::MonitorGuarantee;
use super::refine::Access;
use super::state::State;
use super::timing::{LiveChildren, When};
use super::{Cell, Dim, Environment, Focus, ThreadId, Value};
use crate::{IndexMap, IndexSet};
use racelens_analysis::Site;
use racelens_analysis::memory::{Object, Origin};

/// A lock of which there is only one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Lock {
    pub object: Object,
    pub offset: i64,
}

impl Lock {
    /// No other thread runs while it is held.
    pub(super) fn is_atomic_section(self) -> bool {
        self.object.origin == Origin::Global(Symbol::library(racelens_ir::models::ATOMIC_SECTION))
    }
}

/// A lock that a thread surely holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct HeldLock {
    pub lock: Lock,
    /// It is held only for reading.
    pub is_shared: bool,
}

/// Which ways a write may move a cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Trend {
    pub up: bool,
    pub down: bool,
}

impl Trend {
    pub(super) const ANY: Self = Self { up: true, down: true };

    pub fn join(self, other: Self) -> Self {
        Self { up: self.up || other.up, down: self.down || other.down }
    }
}

/// What some writes leave in a cell, and which ways they move it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Written {
    pub value: Value,
    pub trend: Trend,
}

/// Other threads' writes to a cell.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Interference {
    pub when: When,
    pub locks: Vec<Lock>,
    /// As in [`WriteKey`].
    pub unset: Vec<Cell>,
    pub value: Value,
    pub trend: Trend,
}

/// The end of a critical section that has written something.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Release {
    pub lock: Lock,
    pub written: Vec<Cell>,
    /// The other locks that it has held at all those writes.
    pub under: Vec<Lock>,
}

/// Another thread's release of a lock, with when this thread may see it and the values that it leaves.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct SeenRelease {
    pub when: When,
    pub release: Release,
    pub environment: Environment,
}

/// What a thread may assume when it takes a lock.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct LockRely {
    /// The cells that no thread writes without it. Its holder knows them exactly.
    pub guarded: Vec<Cell>,
    pub invariant: Option<Environment>,
    pub releases: Vec<SeenRelease>,
}

/// How a child may end.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Ending {
    pub environment: Environment,
    /// Its own children may outlive it.
    pub lingers: bool,
}

/// What a parent learns by joining a child.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ChildEnding {
    pub ending: Ending,
    /// The cells that the child and its descendants write.
    pub written: Vec<Cell>,
}

/// What the analysis of a root assumes of the other threads.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Rely {
    pub writes: BTreeMap<Cell, Vec<Interference>>,
    pub locks: BTreeMap<Lock, LockRely>,
    pub endings: BTreeMap<ThreadId, ChildEnding>,
}

/// How precisely a root is analysed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Precision {
    /// Intervals alone, on one path for each set of locks.
    Rough,
    Fine,
}

/// All the inputs to the analysis of one root, and so the key that it is memoised by.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Task {
    pub focus: Focus,
    pub precision: Precision,
    pub plan: Arc<GhostPlan>,
    /// With none, the function is analysed alone: nothing is known of its callers or of shared memory.
    pub thread: Option<ThreadId>,
    pub function: Symbol,
    /// It is called, and is not the thread's own function.
    pub is_called: bool,
    pub entry: State,
    pub rely: Rely,
}

impl Task {
    pub fn alone(focus: Focus, precision: Precision, function: Symbol) -> Self {
        Self {
            focus,
            precision,
            plan: Arc::default(),
            thread: None,
            function,
            is_called: true,
            entry: State::default(),
            rely: Rely::default(),
        }
    }

    /// The analysis stops at this cost.
    pub fn budget(&self) -> u64 {
        let is_alone = self.thread.is_none() && !matches!(self.focus, Focus::Monitor(_));
        if self.precision == Precision::Fine && is_alone { 40_000 } else { 200_000 }
    }
}

/// The state in which a thread is started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Start {
    /// The shared cells, and the argument.
    pub environment: Environment,
    pub live: LiveChildren,
    /// The least distance between the arguments of two instances that run at once.
    pub spacing: i128,
    /// No other thread may have been running.
    pub may_be_first: bool,
}

/// A cell that is written, with the locks and the running children that the writer has then.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct WriteKey {
    pub cell: Cell,
    pub locks: Vec<Lock>,
    /// The latches that are still zero, and whose locks are among those.
    pub unset: Vec<Cell>,
    pub live: LiveChildren,
}

/// What one thread does to the others. All of it is joined over the rounds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Effects {
    pub writes: IndexMap<WriteKey, Written>,
    pub releases: IndexMap<(Release, LiveChildren), Environment>,
    pub starts: IndexMap<ThreadId, Start>,
    pub ending: IndexMap<(), Ending>,
    /// The calls that are left to roots of their own, by the locks that they hold.
    pub calls: IndexMap<(Symbol, Vec<HeldLock>), State>,
}

/// Something that is joined, and widened if it keeps growing.
pub(super) trait Widenable: Clone {
    /// Says whether anything may have changed.
    fn grow(&mut self, other: &Self, merge: Merge) -> bool;

    fn add_to<K: std::hash::Hash + Eq>(self, map: &mut IndexMap<K, Self>, key: K) {
        if let Some(known) = map.get_mut(&key) {
            known.grow(&self, Merge::Join);
        } else {
            map.insert(key, self);
        }
    }
}

impl Widenable for Written {
    fn grow(&mut self, other: &Self, merge: Merge) -> bool {
        let before = *self;
        self.value = self.value.merged(other.value, merge);
        self.trend = self.trend.join(other.trend);
        before != *self
    }
}

impl Widenable for Environment {
    fn grow(&mut self, other: &Self, merge: Merge) -> bool {
        self.merge(other, merge)
    }
}

impl Widenable for Start {
    fn grow(&mut self, other: &Self, merge: Merge) -> bool {
        let before = (self.live.clone(), self.spacing, self.may_be_first);
        self.may_be_first |= other.may_be_first;
        self.live.add(&other.live);
        self.spacing = self.spacing.min(other.spacing);
        self.environment.merge(&other.environment, merge)
            || before != (self.live.clone(), self.spacing, self.may_be_first)
    }
}

impl Widenable for Ending {
    fn grow(&mut self, other: &Self, merge: Merge) -> bool {
        let is_news = other.lingers && !self.lingers;
        self.lingers |= other.lingers;
        self.environment.merge(&other.environment, merge) || is_news
    }
}

impl Widenable for State {
    fn grow(&mut self, other: &Self, merge: Merge) -> bool {
        racelens_analysis::interpret::State::join(self, other, merge)
    }
}

/// The outcomes that an assertion or a check may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub may_fail: bool,
    /// In some context it always fails.
    pub fails_somewhere: bool,
    /// In some context it may hold.
    pub may_hold: bool,
}

impl Verdict {
    /// Whether an assertion fails whenever it is reached.
    pub fn always_fails(self) -> bool {
        self.fails_somewhere && !self.may_hold
    }
}

/// What is known of a variable just before an instruction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub span: Span,
    pub block: BlockId,
    pub position: usize,
    /// A cell, a register at depth 0, or `Result` for what a load or a store has moved.
    pub subject: Dim,
    /// The instruction before this one has just set it.
    pub is_new: bool,
    /// It holds of memory itself, whatever other threads have done to it.
    pub environment: Environment,
    /// The cells that a load may be from.
    pub cells: Vec<Cell>,
}

/// The fields that identify a [`Note`].
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct NoteKey {
    block: BlockId,
    position: usize,
    subject: Dim,
    is_new: bool,
}

/// The notes on one function, joined over its paths and contexts.
pub(super) type Notes = IndexMap<NoteKey, Note>;

impl Note {
    pub(super) fn add_to(self, notes: &mut Notes) {
        let key = NoteKey { block: self.block, position: self.position, subject: self.subject, is_new: self.is_new };
        let add = |known: &mut Self| {
            known.environment.merge(&self.environment, Merge::Join);
            for cell in &self.cells {
                super::state::insert(&mut known.cells, *cell);
            }
        };
        notes.entry(key).and_modify(add).or_insert(self);
    }
}

/// The result of the analysis of one root.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Guarantee {
    pub effects: Effects,
    pub write_sites: IndexMap<(Cell, Site), Written>,
    pub read: IndexSet<Cell>,
    pub reached: FxHashSet<Symbol>,
    pub verdicts: IndexMap<(Site, Option<Check>), Verdict>,
    pub accesses: IndexSet<Access>,
    pub survey: Survey,
    pub sync_facts: SyncFacts,
    /// It makes an access that has no site, or does something that the plan has not allowed for.
    pub is_unplaced: bool,
    /// It starts code that we can't see.
    pub starts_unknown: bool,
    pub notes: Notes,
    pub monitor: MonitorGuarantee,
    /// If this is over the task's budget, the analysis was cut short and nothing else here holds.
    pub cost: u64,
}

#[salsa::tracked]
pub(super) fn guarantee<'db>(db: &'db dyn Db, program: Program<'db>, task: Arc<Task>) -> Guarantee {
    super::machine::run(db, program, &task, None)
}
