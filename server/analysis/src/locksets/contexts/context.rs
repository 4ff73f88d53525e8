//! Calling contexts, and how they are bounded.

use std::borrow::Cow;
use std::cell::RefCell;

use racelens_domains::lockset::{Held, Key, Status};
use racelens_ir::{Symbol, Var};

use super::graph::{CallEdge, ContextBuilder, is_lasting};
use super::outline::{EventKind, outline};
use super::reach::PathKind;
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::regions::Region;
use crate::locksets::summary::spawns::{Registered, SPAWN_DEPTH};
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Address, Atom, LockKind, LockName, Root, Value};
use crate::locksets::summary::{self, PathCondition, Privacy, Provenance, parameter_bit};
use crate::memory::{CloneId, Facts, Move, Point, PointsToSet};
use crate::{IndexSet, Site, memory};

/// The numbers of contexts at which a function loses its arguments, then those of its callers' locks that it has no name for,
/// and then the threads and the locks that not all further calls hold.
const LIMITS: [usize; 3] = [24, 64, 256];

/// They apply once the program has a great many contexts.
const TIGHT_LIMITS: [usize; 3] = [2, 4, 6];
const MANY_CONTEXTS: usize = 8000;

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
    pub sync: SyncState,
    /// The innermost calls that lead here, if the function may start a thread.
    pub callers: Vec<Point>,
    /// Where to place the accesses of a function that has no source.
    pub blame: Option<Site>,
    /// It stands for calls with any arguments, as its function has too many contexts, or it is handed a function by one that does.
    pub is_merged: bool,
}

/// What the contexts that count towards the same [`LIMITS`] have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Budget {
    function: Symbol,
    clone: Option<CloneId>,
    blame: Option<Site>,
}

impl Context {
    pub fn entry(function: Symbol, argument: Argument) -> Self {
        Self {
            function,
            clone: None,
            arguments: vec![argument],
            sync: SyncState::default(),
            callers: Vec::new(),
            blame: None,
            is_merged: false,
        }
    }

    /// Makes it stand for calls with any arguments. It keeps which of them are private, and which locks they lead to.
    fn give_up_arguments(&mut self, facts: &Facts) {
        let atom_of = |argument: &Argument| match argument.value.as_ref()?.as_address()? {
            Address { root: Root::Atom(atom, _), moves } if moves.iter().all(|step| matches!(step, Move::View(_))) => {
                Some(atom)
            }
            _ => None,
        };
        let atoms = Vec::from_iter(self.arguments.iter().map(atom_of));
        self.sync.rewrite(&|atom, _: &PointsToSet| {
            let parameter = Var(atoms.iter().position(|own| *own == Some(atom))? as u32);
            let targets = facts.targets(parameter);
            (!targets.is_empty()).then(|| Value::of(Atom::Var(parameter), &targets))
        });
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

    /// What a function's own terms come to here.
    pub fn resolve(&self, value: Option<Value>, provenance: &Provenance) -> Argument {
        let argument = |position: u32| self.arguments.get(position as usize);
        let holds = |privacy, test: fn(&Argument) -> bool| match privacy {
            Privacy::Like(position) => argument(position).is_some_and(test),
            _ => privacy == Privacy::Yes,
        };
        let region = provenance.region.as_ref().and_then(|region| match region {
            Region::Slot(address) => {
                Some(address.rewrite(&|atom, targets: &PointsToSet| self.substitution(atom, targets)))
            }
            Region::Like(position) => argument(*position)?.region.clone(),
            Region::Fresh(_) => None,
        });
        Argument {
            value,
            is_private: holds(provenance.privacy, |argument| argument.is_private),
            region,
            ownership: provenance
                .ownership
                .resolve(|position| argument(position).map_or(Ownership::None, |argument| argument.ownership)),
            is_unlent: holds(provenance.unlent, |argument| argument.is_unlent),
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

/// What a call needs to know of a function with a body.
#[derive(Clone, Copy)]
pub(super) struct Callee<'db> {
    pub effect: &'db summary::Effect,
    pub synthetic: bool,
    arity: usize,
}

impl<'db> ContextBuilder<'db> {
    pub(super) fn facts_of(&mut self, function: Symbol) -> Option<Callee<'db>> {
        let (db, program) = (self.db, self.program);
        *self.callees.entry(function).or_insert_with(|| {
            let effect = summary::effect(db, program, function)?;
            let arity = memory::arity(db, program, function)?;
            Some(Callee { effect, synthetic: outline(db, program, function, EventKind::Flow)?.synthetic, arity })
        })
    }

    pub(super) fn enter(&mut self, mut context: Context) -> usize {
        let limits = if self.contexts.len() < MANY_CONTEXTS { LIMITS } else { TIGHT_LIMITS };
        let budget = Budget { function: context.function, clone: context.clone, blame: context.blame };
        let count = self.counts.entry(budget).or_default();
        for (level, limit) in limits.into_iter().enumerate() {
            if *count < limit || self.contexts.contains(&context) {
                break;
            }
            if level == 0 {
                context.give_up_arguments(memory::facts(self.db, self.program, context.function));
                continue;
            }
            let SyncState { locks, spawns, .. } = &mut context.sync;
            let held = locks.held.len();
            locks.held.retain(is_in_callees_terms);
            if level == 2 {
                let common = self.common_locks.entry(budget);
                let common = common.or_insert_with(|| Vec::from_iter(IndexSet::from_iter(locks.held.iter().cloned())));
                common.retain_mut(|held| {
                    let is_twin = |twin: &&Held<_, _>| {
                        held.key.is_twin(&twin.key) && (twin.shared, twin.status) == (held.shared, held.status)
                    };
                    locks.held.iter().find(is_twin).map(|twin| held.key.join(&twin.key)).is_some()
                });
                locks.held = common.clone();
                spawns.lose_track();
                (spawns.registered, spawns.withdrawn) = (Registered::All, Vec::new());
            }
            if locks.held.len() < held {
                locks.held.push(any_lock());
            }
        }
        let (index, is_new) = self.contexts.insert_full(context);
        if is_new {
            *count += 1;
            self.calls.push(Vec::new());

            self.pending.push_back(index);
        }
        index
    }

    pub(super) fn call(
        &mut self,
        functions: &[Symbol],
        caller: &Context,
        sync: &SyncState,
        call: CallSite<'_>,
    ) -> Vec<usize> {
        let mut callees = Vec::new();
        for &function in functions {
            let Some(facts) = self.facts_of(function) else { continue };
            if facts.effect.eventful && (call.direct || facts.arity <= call.arguments.len()) {
                let clones = call.point.map_or(vec![None], |point| self.clones.entered(caller.clone, point, function));
                for clone in clones {
                    callees.push(self.enter(Context { clone, ..caller.callee(function, facts, sync, call) }));
                }
            }
        }
        callees
    }

    /// A call that may go to a great many functions keeps no arguments. All such calls with the same locks and threads
    /// then share one context, which only leads on to those functions.
    pub(super) fn fan_out(
        &mut self,
        functions: Vec<Symbol>,
        caller: &Context,
        sync: &SyncState,
        call: CallSite<'_>,
    ) -> usize {
        let mut sync = entry_state(sync, false);
        sync.rewrite(&|_, _: &PointsToSet| None);

        let key = (memory::function_set(functions), call.arguments.len(), sync);
        if let Some(&known) = self.fans.get(&key) {
            return known;
        }
        let hub = Context::entry(
            Symbol::library("<hub>"),
            Argument { value: Some(Value::number(self.fans.len() as i128)), ..Argument::default() },
        );
        let index = self.contexts.insert_full(hub).0;
        self.calls.push(Vec::new());

        let callees = self.call(
            &key.0.0,
            caller,
            &key.2,
            CallSite { arguments: &vec![Argument::default(); key.1], point: None, ..call },
        );
        let edge = |callee| CallEdge {
            callee,
            way: PathKind::Guessed,
            site: None,
            stage: Default::default(),
            is_in_section: false,
        };
        self.calls[index] = callees.into_iter().map(edge).collect();
        self.fans.insert(key, index);
        index
    }
}

impl Context {
    /// The context of a call, with its atoms renamed in order so that equal contexts look equal.
    fn callee(&self, function: Symbol, facts: Callee<'_>, sync: &SyncState, call: CallSite<'_>) -> Self {
        let (CallSite { arguments, point, site, .. }, Callee { effect, synthetic, arity }) = (call, facts);
        let names = RefCell::new(IndexSet::default());
        let introduce = |atom, targets: &PointsToSet| {
            Some(Value::of(Atom::Outer(names.borrow_mut().insert_full(Ok(atom)).0 as u32), targets))
        };
        let is_function = |address: Address| !address.callees().functions.is_empty();
        let mut values = arguments.iter().filter_map(|argument| argument.value.as_ref()?.as_address());
        let has_function = self.is_merged && values.any(|address| self.has_lost(&address) && is_function(address));
        let parameters = if arity > 0 || !synthetic { arity } else { usize::MAX };
        let arguments = arguments.iter().take(parameters).enumerate().map(|(position, argument)| {
            if effect.footprint & parameter_bit(position) == 0 {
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
        let mut sync = entry_state(sync, effect.may_join);
        sync.rewrite(&|atom, targets: &PointsToSet| {
            Some(Value::of(Atom::Outer(names.borrow().get_index_of(&Ok(atom))? as u32), targets))
        });
        let callers = point
            .into_iter()
            .flat_map(|point| [point].into_iter().chain(self.callers.iter().copied()))
            .take(if effect.may_start { SPAWN_DEPTH - 1 } else { 0 });
        Self {
            function,
            clone: None,
            arguments,
            sync,
            is_merged: has_function,
            callers: callers.collect(),
            blame: if synthetic { site } else { None },
        }
    }
}

/// Whether a lock of a context that has given up its arguments is surely held, and has a name there.
fn is_in_callees_terms(held: &Held<LockName, Atom>) -> bool {
    let mut places = std::iter::once(&held.key.address).chain(held.key.source.as_ref().map(|source| &source.place));
    is_lasting(held) || (held.status == Status::Sure && places.any(|place| !matches!(place.root, Root::Loose(_))))
}

/// A doubtful lock, which may be any. It stands for those that a context has given up.
fn any_lock() -> Held<LockName, Atom> {
    let key = LockName::new(Root::Loose(PointsToSet::default()).into(), LockKind::Mutex);
    Held { key, shared: false, status: Status::Doubtful }
}

/// What of a caller's state matters to its callee.
fn entry_state(sync: &SyncState, may_join: bool) -> SyncState {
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
