//! Calling contexts, and the one that a call leads to.

use std::borrow::Cow;
use std::cell::RefCell;

use racelens_domains::lockset::{Held, Status};
use racelens_ir::{Program, Symbol, Var};
use racelens_syntax::Db;

use super::outline::{EventKind, outline};
use crate::locksets::lock_pairs;
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::regions::Region;
use crate::locksets::summary::spawns::SPAWN_DEPTH;
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Address, Atom, LockKind, LockName, Root, Value};
use crate::locksets::summary::{self, PathCondition, Privacy, Provenance, parameter_bit};
use crate::memory::{CloneId, Move, Point, PointsToSet};
use crate::{IndexSet, Shared, Site, memory};

/// A value, and how the thread came by it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Argument {
    pub value: Option<Value>,
    pub is_private: bool,
    pub region: Option<Address>,
    pub ownership: Ownership,
    pub is_unlent: bool,
}

/// A function, with what its callers give it: arguments, held locks and running threads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Context {
    pub function: Symbol,
    /// Which call or thread it serves, if it is a starter or a start stub.
    pub clone: Option<CloneId>,
    pub arguments: Vec<Argument>,
    pub sync: Shared<SyncState>,
    /// The innermost calls that lead here, if the function may start a thread.
    pub callers: Vec<Point>,
    /// Where to place the accesses of a function that has no source.
    pub blame: Option<Site>,
    /// It stands for calls with any arguments, as its function has too many contexts, or it is handed a function by one that does.
    pub is_merged: bool,
    /// The kind of the outermost [pair](crate::locksets::lock_pairs) whose call it is part of.
    pub pair: Option<Symbol>,
}

impl Context {
    pub fn entry(function: Symbol, argument: Argument) -> Self {
        Self {
            function,
            clone: None,
            arguments: vec![argument],
            sync: Shared::default(),
            callers: Vec::new(),
            blame: None,
            is_merged: false,
            pair: None,
        }
    }

    pub fn change_sync(&mut self, change: impl FnOnce(&mut SyncState)) {
        let mut sync = SyncState::clone(&self.sync);
        change(&mut sync);
        self.sync = Shared::new(sync);
    }

    /// Makes it stand for calls with any arguments. It keeps which of them are private, and which locks they lead to.
    pub fn give_up_arguments(&mut self, facts: &Callee) {
        let atom_of = |argument: &Argument| match argument.value.as_ref()?.as_address()? {
            Address { root: Root::Atom(atom, _), moves } if moves.iter().all(|step| matches!(step, Move::View(_))) => {
                Some(atom)
            }
            _ => None,
        };
        let atoms = Vec::from_iter(self.arguments.iter().map(atom_of));
        let parameter = |atom, _: &PointsToSet| {
            let position = atoms.iter().position(|own| *own == Some(atom))?;
            let targets = facts.parameters.get(position).filter(|targets| !targets.is_empty())?;
            Some(Value::of(Atom::Var(Var(position as u32)), targets))
        };
        self.change_sync(|sync| sync.rewrite(&parameter));
        for argument in &mut self.arguments {
            *argument = Argument { is_private: argument.is_private, ..Argument::default() };
        }
        self.callers.clear();
        self.is_merged = true;
    }

    /// Whether an address comes from an argument that was given up.
    pub fn has_lost(&self, address: &Address) -> bool {
        self.is_merged && matches!(address.root, Root::Atom(Atom::Var(var), _) if var.index() < self.arguments.len())
    }

    /// A parameter whose argument is not known stays as it is, with the targets of all its calls.
    pub fn substitution(&self, atom: Atom, targets: &PointsToSet) -> Option<Value> {
        let argument = if let Atom::Var(var) = atom {
            self.arguments.get(var.index()).and_then(|argument| argument.value.clone())
        } else {
            None
        };
        argument.or_else(|| Some(Value::of(atom, targets)))
    }

    /// What the function has done to locks and threads. An object that is private on entry may get another lock unseen.
    pub fn own_sync<'a>(&self, sync: &'a SyncState) -> Cow<'a, SyncState> {
        let is_private = |atom| matches!(atom, Atom::Var(var) if self.arguments.get(var.index()).is_some_and(|argument| argument.is_private));
        let is_in_private = |place: &Address| matches!(place.root, Root::Atom(atom, _) if is_private(atom));
        let mut sync = Cow::Borrowed(sync);
        if sync.locks.held.iter().flat_map(|held| &held.key.source).any(|source| is_in_private(&source.place)) {
            sync.to_mut().unsettle_sources(is_in_private);
        }
        sync
    }

    fn holds(&self, privacy: Privacy, test: fn(&Argument) -> bool) -> bool {
        match privacy {
            Privacy::Like(position) => self.arguments.get(position as usize).is_some_and(test),
            _ => privacy == Privacy::Yes,
        }
    }

    pub fn is_private(&self, privacy: Privacy) -> bool {
        self.holds(privacy, |argument| argument.is_private)
    }

    /// What a function's own terms come to here.
    pub fn resolve(&self, value: Option<Value>, provenance: &Provenance) -> Argument {
        let argument = |position: u32| self.arguments.get(position as usize);
        let region = provenance.region.as_ref().and_then(|region| match region {
            Region::Slot(address) => {
                Some(address.rewrite(&|atom, targets: &PointsToSet| self.substitution(atom, targets)))
            }
            Region::Like(position) => argument(*position)?.region.clone(),
            Region::Fresh(_) => None,
        });
        Argument {
            value,
            is_private: self.is_private(provenance.privacy),
            region,
            ownership: provenance
                .ownership
                .resolve(|position| argument(position).map_or(Ownership::None, |argument| argument.ownership)),
            is_unlent: self.holds(provenance.unlent, |argument| argument.is_unlent),
        }
    }

    pub fn allows(&self, condition: &PathCondition) -> bool {
        condition.parameters.iter().all(|(position, range)| {
            let argument = self.arguments.get(*position as usize).and_then(|argument| argument.value.as_ref());
            argument.is_none_or(|value| value.range(|_| racelens_domains::Range::ALL).meet(*range).is_some())
        })
    }
}

/// A call, in its caller's context.
#[derive(Clone, Copy)]
pub(super) struct CallSite<'a> {
    pub arguments: &'a [Argument],
    /// Absent if the call is not to tell the threads that it starts from others.
    pub point: Option<Point>,
    pub site: Option<Site>,
    pub direct: bool,
}

impl CallSite<'_> {
    /// Whether it may be a call of a function, and that has anything to see.
    pub fn enters(self, callee: &Callee) -> bool {
        callee.eventful && (self.direct || callee.arity <= self.arguments.len())
    }
}

/// What a call needs to know of a function with a body. Most edits to the function leave it alone.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Callee {
    eventful: bool,
    pub footprint: u64,
    may_start: bool,
    may_join: bool,
    pub synthetic: bool,
    arity: usize,
    /// What each parameter may point to, in any call.
    parameters: Vec<PointsToSet>,
    /// The kind of the pair that it is one of.
    pair: Option<Symbol>,
    /// The mutex that it takes, if that is all that it does to locks.
    pub sole_take: Option<Held<LockName, Atom>>,
}

fn sole_take(effect: &summary::Effect) -> Option<&Held<LockName, Atom>> {
    let [exit] = &effect.exits.states[..] else { return None };
    let ([held], []) = (&exit.sync.locks.held[..], &exit.sync.locks.released[..]) else { return None };
    (held.status == Status::Sure && held.key.kind == LockKind::Mutex).then_some(held)
}

#[salsa::tracked(returns(as_ref))]
pub(super) fn callee<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Callee> {
    let effect = summary::effect(db, program, function)?;
    let arity = memory::arity(db, program, function)?;
    let facts = memory::facts(db, program, function);
    Some(Callee {
        eventful: effect.eventful,
        footprint: effect.footprint,
        may_start: effect.may_start,
        may_join: effect.may_join,
        synthetic: outline(db, program, function, EventKind::Flow)?.synthetic,
        arity,
        parameters: (0..arity as u32).map(|parameter| facts.targets(Var(parameter))).collect(),
        pair: lock_pairs::part(db, program, function).map(|part| part.kind),
        sole_take: sole_take(effect).cloned(),
    })
}

impl Context {
    /// The context of a call, with its atoms renamed in order so that equal contexts look equal.
    pub fn callee(&self, function: Symbol, facts: &Callee, sync: &SyncState, call: CallSite<'_>) -> Self {
        let (CallSite { arguments, point, site, .. }, &Callee { synthetic, arity, .. }) = (call, facts);
        let names = RefCell::new(IndexSet::default());
        let introduce = |atom, targets: &PointsToSet| {
            Some(Value::of(Atom::Outer(names.borrow_mut().insert_full(Ok(atom)).0 as u32), targets))
        };
        let is_function = |address: Address| !address.callees().functions.is_empty();
        let mut values = arguments.iter().filter_map(|argument| argument.value.as_ref()?.as_address());
        let has_function = self.is_merged && values.any(|address| self.has_lost(&address) && is_function(address));
        let parameters = if arity > 0 || !synthetic { arity } else { usize::MAX };
        let arguments = arguments.iter().take(parameters).enumerate().map(|(position, argument)| {
            if facts.footprint & parameter_bit(position) == 0 {
                return Argument::default();
            }
            let value = argument.value.as_ref().and_then(|value| match value {
                Value::Address(address) if let Root::Loose(targets) = &address.root => {
                    let name = names.borrow_mut().insert_full(Err(position)).0 as u32;
                    let moves = address.rewrite(&introduce).moves;
                    Some(Value::Address(Address { root: Root::Atom(Atom::Outer(name), targets.clone()), moves }.into()))
                }
                Value::Stored(_) | Value::Test(..) | Value::Comparison(_) => None,
                value => value.rewrite(&introduce),
            });
            let region = argument.region.as_ref().map(|region| region.rewrite(&introduce));
            Argument { is_private: argument.is_private && value.is_some(), value, region, ..*argument }
        });
        let arguments = arguments.collect();
        let mut sync = entry_state(sync, facts.may_join);
        sync.rewrite(&|atom, targets: &PointsToSet| {
            Some(Value::of(Atom::Outer(names.borrow().get_index_of(&Ok(atom))? as u32), targets))
        });
        let callers = point
            .into_iter()
            .flat_map(|point| [point].into_iter().chain(self.callers.iter().copied()))
            .take(if facts.may_start { SPAWN_DEPTH - 1 } else { 0 });
        Self {
            function,
            clone: None,
            arguments,
            sync: Shared::new(sync),
            is_merged: has_function,
            pair: self.pair.or(facts.pair.filter(|_| call.direct)),
            callers: callers.collect(),
            blame: if synthetic { site } else { None },
        }
    }
}

/// Whether a lock is surely held, and has a name that means the same in every thread.
pub(super) fn is_lasting(held: &Held<LockName, Atom>) -> bool {
    held.status == Status::Sure
        && held.key.address.atoms().next().is_none()
        && held.key.address.targets().sole().is_some()
}

/// What of a caller's state matters to its callee.
pub(super) fn entry_state(sync: &SyncState, may_join: bool) -> SyncState {
    let mut sync = sync.clone();
    let SyncState { locks, spawns, comparisons } = &mut sync;
    locks.released.clear();
    comparisons.retain(|_| !locks.held.is_empty());
    for held in locks.held.iter_mut().filter(|held| held.status.is_sure()) {
        held.status = Status::Sure;
    }
    (spawns.joined, spawns.overwritten, spawns.joined_any) = (Vec::new(), Vec::new(), false);
    if !may_join {
        for running in spawns.running.iter_mut() {
            running.handle = None;
        }
    }
    sync
}
