//! What each function does to locks and threads, and what it accesses on the way.
//!
//! A summary is relative to the function's entry, and is in terms of its parameters, as in RELAY (Voung, Jhala and
//! Lerner, "RELAY: Static Race Detection on Millions of Lines of Code"). So one serves every caller. Callers depend only
//! on its [`Effect`], which most edits leave alone.
//!
//! It is sound because locks are only under-approximated, running threads only over-approximated, and a path is dropped
//! only when the values in registers contradict it.

mod accesses;
mod assumptions;
mod by_register;
mod callbacks;
mod calls;
mod dump;
mod equalities;
mod exits;
pub mod lock_calls;
pub mod lock_order;
pub mod lock_sources;
mod locks;
mod machine;
pub mod ownership;
pub mod pair_calls;
mod pools;
mod recursion;
pub mod regions;
mod registers;
pub mod spawns;
mod spinlocks;
pub mod state;
mod unwinding;
pub mod value;

use std::sync::Arc;

use racelens_domains::Range;
use racelens_domains::lockset::Released;
use racelens_ir::{Program, Symbol, Var};
use racelens_syntax::{Db, Span};

use crate::interpret::Paths;
use crate::memory::{Point, PointsToSet};
use crate::{IndexSet, memory};
pub use dump::dump;
pub use exits::Leak;
use ownership::{Ownership, RelativeOwnership, Transfer};
pub(crate) use recursion::MANY_MEMBERS;
use regions::{Link, Region};
use spawns::{Registered, SpawnId};
use state::{State, SyncState};
use value::{Address, Atom, LockName, Value};

/// In an exit's state, the register that holds the result.
const RESULT: Var = Var(u32::MAX);

/// The part of a summary that a caller needs to know.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effect {
    /// The states in which it may return. Their only atoms are its parameters and its result.
    pub(crate) exits: Paths<State>,
    /// The locks and threads with which it may end its thread, in a program that has clean-up handlers.
    pub(crate) unwinds: Paths<State>,
    /// It may `longjmp`, and may then hold some of these mutexes.
    pub(crate) jumps: Option<IndexSet<PointsToSet>>,
    /// It may end its thread.
    pub(crate) may_exit: bool,
    /// It, or what it calls, has events.
    pub eventful: bool,
    /// The parameters that those events depend on, as bits. The last bit stands for all further ones.
    pub footprint: u64,
    pub may_start: bool,
    pub may_register: Registered,
    pub may_join: bool,
    /// It may write memory, and may let other threads go on from what it has done.
    pub writes: bool,
    pub releases: bool,
    pub links: IndexSet<Link>,
    pub transfers: IndexSet<Transfer>,
    /// The position from which it takes further arguments.
    pub varargs: Option<usize>,
}

pub fn parameter_bit(position: usize) -> u64 {
    1 << position.min(63)
}

impl Effect {
    /// One effect for a call to any of several functions. It takes no lock and gives no known result.
    fn any_of<'a>(effects: impl Iterator<Item = &'a Self>) -> Self {
        let mut merged = Self::default();
        let mut released = Vec::new();
        for effect in effects {
            merged.absorb_flags(effect);
            released.extend(effect.released());
        }
        merged.give_up(released);
        merged
    }

    /// The locks that it may release, other than those that it has taken itself.
    fn released(&self) -> impl Iterator<Item = &Released<LockName>> {
        self.exits.states.iter().chain(&self.unwinds.states).flat_map(|exit| &exit.sync.locks.released)
    }

    /// Takes the one exit that covers all others: each lock that it may release is in doubt, as are `more`, and any thread
    /// that it may start runs.
    fn give_up<'a>(&mut self, more: impl IntoIterator<Item = &'a Released<LockName>>) {
        let mut released = Vec::from_iter(self.released());
        for other in more {
            released.push(other);
        }
        let mut exit = State::default();
        let SyncState { locks, spawns, .. } = exit.sync();
        locks.released = locks::doubts(released);
        spawns.registered = self.may_register.clone();
        if self.may_start {
            spawns.lose_track();
        }
        self.exits = Paths::default();
        if !std::mem::take(&mut self.unwinds).states.is_empty() {
            self.unwinds.add(exit.clone(), false);
        }
        self.exits.add(exit, false);
    }

    fn absorb_flags(&mut self, other: &Self) {
        self.absorb_transfers(other);
        self.varargs = self.varargs.into_iter().chain(other.varargs).min();
        self.may_register.merge(&other.may_register);
        self.eventful |= other.eventful;
        self.footprint |= other.footprint;
        self.may_join |= other.may_join;
        self.may_exit |= other.may_exit;
        for state in other.unwinds.states.iter() {
            self.unwinds.add(state.clone(), true);
        }
        for locks in other.jumps.iter() {
            self.may_jump(locks.iter().cloned());
        }
        self.links.extend(other.links.iter().cloned());
    }

    fn absorb_transfers(&mut self, other: &Self) {
        self.may_start |= other.may_start;
        self.writes |= other.writes;
        self.releases |= other.releases;
        self.transfers.extend(&other.transfers);
    }
}

/// What an access does to its bytes. A `Free` counts as a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum AccessKind {
    Read,
    Write,
    Free,
}

/// Whether no other thread can have reached an object yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Privacy {
    No,
    Yes,
    /// If that was so of this parameter's object on entry.
    Like(u32),
}

/// What a thread knows of how it came by a pointer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Provenance {
    pub privacy: Privacy,
    pub region: Option<Region>,
    pub ownership: RelativeOwnership,
    /// Whether no thread has been started with it.
    pub unlent: Privacy,
}

impl Provenance {
    const NONE: Self = Self {
        privacy: Privacy::No,
        region: None,
        ownership: RelativeOwnership::Has(Ownership::None),
        unlent: Privacy::No,
    };

    fn atoms(&self) -> impl Iterator<Item = Atom> {
        let ownership =
            if let RelativeOwnership::Like { parameter, .. } = self.ownership { Some(parameter) } else { None };
        let unlent = if let Privacy::Like(parameter) = self.unlent { Some(parameter) } else { None };
        self.region
            .iter()
            .flat_map(Region::atoms)
            .chain(ownership.into_iter().chain(unlent).map(|position| Atom::Var(Var(position))))
    }
}

/// What a thread does to a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LockOp {
    /// It waits for the lock, to hold it shared or not.
    Take(bool),
    Release,
    /// It releases the lock and takes it again.
    Wait,
    /// It tries to take the lock, and may go on trying.
    Retry(Persistence),
    /// A mutex is set up, or a spinlock is cleared by a plain store.
    Reset,
    /// A spinlock is cleared by an atomic store that is no release.
    Clear,
}

/// Whether a thread that tries to take a lock goes on until it has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Persistence {
    /// It is in a loop that neither counts its rounds nor releases anything.
    Endless,
    Unknown,
}

/// An access in terms of a function's own values, before any caller is known.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SymbolicAccess {
    pub address: Address,
    /// Absent if it may run to the end of its array or object.
    pub size: Option<u64>,
    pub kind: AccessKind,
    pub atomic: bool,
    pub provenance: Provenance,
    pub by: Accessor,
}

/// What makes an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Accessor {
    /// A load or a store, which is aligned.
    Code,
    /// A library function, or a copy.
    Bytes,
    /// A call that uses a lock, a stream or the like, sets it up, or tears it down.
    Object,
    /// The end of a variable's lifetime.
    Scope,
    /// The same, where a `longjmp`, a cancellation or a callee's `pthread_exit` abandons its frame. No instruction says so.
    Unwinding,
    Unknown,
    /// Unknown code, in whatever it can reach from there.
    UnknownBeyond,
}

/// Something that a function does, and that matters to other threads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Access(SymbolicAccess),
    Call {
        point: Point,
        callee: Address,
        direct: bool,
        arguments: Vec<(Option<Value>, Provenance)>,
    },
    Start {
        id: SpawnId,
        function: Address,
        argument: Option<Value>,
        provenance: Provenance,
        /// What the argument may point to.
        targets: PointsToSet,
    },
    Register {
        functions: memory::Functions,
        /// There is none if unknown code gets them.
        role: Option<racelens_ir::Role>,
        key: Option<Address>,
    },
    Lock(LockOp, LockName),
    Pair(Box<pair_calls::PairAction>),
    Join(Option<Value>),
    /// The thread waits for a semaphore or a barrier.
    Block,
    ExitThread,
    Cancel,
    Fork,
    MaskSignals,
}

/// The conditions under which something happens.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PathCondition {
    pub sync: Arc<SyncState>,
    pub parameters: Vec<(u32, Range)>,
}

/// What a function does to the heap's shape, whoever calls it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeapNotes {
    pub links: IndexSet<Link>,
    /// Places that are reached by a pointer which may lead to a root or not, each with whether it may change its index.
    pub entered: IndexSet<(PointsToSet, bool)>,
    /// The pointers in these objects may have been copied anywhere.
    pub scattered: IndexSet<PointsToSet>,
    /// Pointers to these are stored without their tokens.
    pub copied: IndexSet<PointsToSet>,
    /// A thread ends with a pointer to one of these, which it does not own.
    pub left: IndexSet<PointsToSet>,
}

/// All that one function does, relative to its entry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub effect: Effect,
    pub notes: HeapNotes,
    /// What it may return, with the ownership and the lending that come with each.
    pub results: Vec<(PointsToSet, Provenance)>,
    pub leaks: Vec<Leak>,
    pub events: Vec<(PathCondition, Vec<(Span, Action)>)>,
    /// Its spans mean nothing.
    pub synthetic: bool,
}

/// A function's summary, unless it has no body.
#[salsa::tracked(returns(as_ref))]
pub fn summary<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Arc<Summary>> {
    stacker::maybe_grow(1 << 20, 64 << 20, || match memory::component(db, program, function) {
        Some(members) => recursion::summarise(db, program, function, members).map(Arc::new),
        None => machine::summarise(db, program, function, Default::default()).map(|(summary, _)| summary.into()),
    })
}

#[salsa::tracked(returns(as_ref))]
pub fn effect<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Effect> {
    summary(db, program, function).map(|summary| summary.effect.clone())
}
