//! What a function does in one context: the contexts that it calls for, the threads that it starts, and its events on locks.
//!
//! Each is a query of its own, which knows nothing of the other contexts. So an edit costs only those that it changes.

use racelens_domains::lockset::{Held, Key as _, Status};
use racelens_ir::program::thread_entry;
use racelens_ir::{Program, Role, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::bounds::Request;
use super::context::{Argument, CallSite, Callee, Context, callee, entry_state, is_lasting};
use super::life_cycle::Stage;
use super::lock_events::{Clearing, LockWatcher};
use super::outline::{ContextEvent, EventKind, outline};
use super::pair_proofs::Disturbance;
use super::reach::PathKind;
use super::{LockAction, LockEvent};
use crate::locksets::lock_classes::LockPlace;
use crate::locksets::lock_objects::is_binary;
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::pair_calls::PairAction;
use crate::locksets::summary::spawns::{SpawnId, extended};
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Address, Atom, LockKind, LockName, Value};
use crate::locksets::summary::{self, Action, LockOp, Provenance};
use crate::locksets::threads::{Key, Progress, Start, Thread};
use crate::memory::{self, CloneId, Clones, Functions, Point, PointsToSet, guesses};
use crate::{IndexMap, IndexSet, Shared, Site};

/// How a call is made, apart from where it leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Manner {
    pub way: PathKind,
    /// It has none in code that has no source.
    pub site: Option<Site>,
    pub stage: Stage,
    pub is_in_section: bool,
}

/// A call that may go to a great many functions. It keeps no arguments, so all such calls with the same locks and threads share it.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Fan {
    functions: Functions,
    arguments: usize,
    sync: SyncState,
}

/// The start of one of some threads.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Launch {
    pub id: SpawnId,
    pub threads: Vec<(Thread, Option<CloneId>)>,
    pub argument: Argument,
    pub targets: PointsToSet,
    /// The `once` controls that the parent has got past.
    pub passed: Vec<Held<LockName, Atom>>,
}

/// The registration of some functions, to be called at any time.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Enrolment {
    pub functions: Functions,
    pub role: Option<Role>,
    pub key: Option<Key>,
    pub site: Option<Site>,
    /// The locks that they run within.
    pub lent: Vec<Held<LockName, Atom>>,
}

/// Something that a function does, and that bears on other contexts or on the locks.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    Call {
        /// An index into [`Expansion::requests`].
        request: u32,
        manner: Manner,
        /// The event that the call stands for if the callee gives up its arguments. All that it does to locks is to take one.
        take: Option<Box<LockEvent>>,
    },
    /// With the site to blame for code that has no source.
    Fan(Shared<Fan>, Manner, Option<Site>),
    Start(Box<Launch>),
    Register(Box<Enrolment>),
    Lock(Box<LockEvent>),
    Clear(Box<Clearing>),
    Disturb(Box<Disturbance>),
    /// A semaphore is posted by a thread that does not hold it.
    Signal(PointsToSet),
    ExitThread,
    MaskSignals,
    Cancel,
}

#[derive(Debug, Default)]
pub(super) struct Expansion {
    /// The locks that are surely held on entry.
    pub given: Vec<LockPlace>,
    pub requests: Vec<Request>,
    /// By how far the thread has got with starting and joining others.
    pub steps: Vec<(Shared<Progress>, Box<[Step]>)>,
}

/// Makes one [`Expansion`].
struct Expander<'db, 'a> {
    db: &'db dyn Db,
    program: Program<'db>,
    clones: &'db Clones,
    context: &'a Context,
    is_synthetic: bool,
    /// The members of its recursion, if that has dozens.
    tangle: &'db [Symbol],
    callees: FxHashMap<Symbol, Option<&'db Callee>>,
    locks: LockWatcher<'a>,
    requests: IndexSet<Shared<Context>>,
    /// Those under the path condition at hand.
    steps: Vec<Step>,
}

#[salsa::tracked(no_eq)]
pub(super) fn expansion<'db>(db: &'db dyn Db, program: Program<'db>, context: Shared<Context>) -> Option<Expansion> {
    let outline = outline(db, program, context.function, EventKind::Flow)?;
    let members = memory::component(db, program, context.function).as_deref();
    let mut expander = Expander {
        db,
        program,
        clones: memory::clones(db, program),
        context: &context,
        is_synthetic: outline.synthetic,
        tangle: members.filter(|members| members.len() > summary::MANY_MEMBERS).unwrap_or_default(),
        callees: FxHashMap::default(),
        locks: LockWatcher::new(&context),
        requests: IndexSet::default(),
        steps: Vec::new(),
    };
    let mut steps = IndexMap::<Progress, IndexSet<Step>>::default();
    outline.visit(&context, |sync, events| {
        events.iter().for_each(|event| expander.event(event, sync));
        steps.entry(Progress::new(&sync.spawns)).or_default().extend(expander.steps.drain(..));
    });
    let sure = context.sync.locks.held.iter().filter(|held| held.key.is_lock() && held.status.is_sure());
    Some(Expansion {
        given: sure.map(|held| LockPlace::from(&held.key)).collect(),
        requests: expander.requests.into_iter().map(Request::new).collect(),
        steps: steps.into_iter().map(|(progress, steps)| (Shared::new(progress), Box::from_iter(steps))).collect(),
    })
}

/// The contexts that a fan calls for. `blame` is the site of its first call.
#[salsa::tracked(no_eq)]
pub(super) fn fanned<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    fan: Shared<Fan>,
    blame: Option<Site>,
) -> Vec<Request> {
    let arguments = vec![Argument::default(); fan.arguments];
    let call = CallSite { arguments: &arguments, point: None, site: blame, direct: false };
    let caller = Context::entry(Symbol::start(), Argument::default());
    let request = |&function| {
        let facts = callee(db, program, function).filter(|facts| call.enters(facts))?;
        Some(Request::new(Shared::new(caller.callee(function, facts, &fan.sync, call))))
    };
    fan.functions.0.iter().filter_map(request).collect()
}

impl Expander<'_, '_> {
    fn import(&self, value: &Option<Value>) -> Option<Value> {
        let context = self.context;
        let substitution = |atom, targets: &PointsToSet| context.substitution(atom, targets);
        context.sync.spawns.import(value.as_ref()?, &substitution, &context.callers)
    }

    fn import_argument(&self, point: Point, position: usize, value: &Option<Value>) -> Option<Value> {
        let value = self.import(value)?;
        let targets = self.clones.argument(self.context.clone, point, position);
        Some(targets.and_then(|targets| value.narrowed(targets)).unwrap_or(value))
    }

    fn event(&mut self, event: &ContextEvent<'_>, sync: &SyncState) {
        let ContextEvent { site, sections, action, .. } = *event;
        let context = self.context;
        let substitution = |atom, targets: &PointsToSet| context.substitution(atom, targets);
        let mut lock = None;
        let on_locks = match action {
            Action::Access(_) => return,
            Action::Call { point, callee, direct, arguments } => {
                let argument = |(position, (value, provenance)): (usize, &(Option<Value>, Provenance))| {
                    context.resolve(self.import_argument(*point, position, value), provenance)
                };
                let arguments = Vec::from_iter(arguments.iter().enumerate().map(argument));
                let call = CallSite { arguments: &arguments, point: Some(*point), site, direct: *direct };
                return self.call(callee, *point, call, event, sync);
            }
            Action::Start { id, function, argument, provenance, targets } => {
                let argument = self.thread_argument(*id, argument, provenance);
                return self.start(*id, &function.rewrite(&substitution), argument, targets, site, sync);
            }
            Action::Register { functions, role, key } => {
                let address = key.as_ref().map(|key| key.rewrite(&substitution));
                let key = address.as_ref().and_then(|address| address.targets().sole());
                let lent = match (role, address) {
                    (Some(Role::Within), _) if key.is_some() => lent_locks(sync),
                    (&Some(Role::Handler(kind)), Some(address)) => {
                        let key = LockName::new(address, LockKind::Mask(kind));
                        Vec::from_iter(key.is_processor().then_some(Held { key, shared: true, status: Status::Sure }))
                    }
                    _ => Vec::new(),
                };
                let enrolment = Enrolment { functions: *functions, role: *role, key, site, lent };
                return self.steps.push(Step::Register(enrolment.into()));
            }
            Action::MaskSignals => return self.steps.push(Step::MaskSignals),
            Action::Cancel => return self.steps.push(Step::Cancel),
            Action::Lock(op, name) => {
                let name = lock.insert(name.rewrite(&substitution));
                let targets = name.address.targets();
                self.note_stray_release(*op, name, &targets, site, sync);
                LockAction::Lock(*op, targets)
            }
            Action::Pair(action) => {
                let action = action.rewrite(&substitution);
                self.steps.extend(Disturbance::of(&action, context, sync).map(|own| Step::Disturb(own.into())));
                let PairAction::Release(name, _) = action else { return };
                LockAction::Lock(LockOp::Release, lock.insert(name).address.targets())
            }
            Action::Join(handle) => match self.import(handle) {
                Some(Value::Thread(ids)) => LockAction::Join(ids.to_vec()),
                _ => LockAction::Join(Vec::new()),
            },
            Action::Block => LockAction::Block,
            Action::Fork => LockAction::Fork,
            Action::ExitThread => {
                self.steps.push(Step::ExitThread);
                LockAction::end(sync)
            }
        };
        let event = self.locks.event(on_locks, site, lock.as_ref(), sync, sections);
        self.steps.extend(event.map(|event| Step::Lock(event.into())));
    }

    /// Notes what a thread does to a semaphore or a word, if no lock is used like that.
    fn note_stray_release(
        &mut self,
        op: LockOp,
        lock: &LockName,
        targets: &PointsToSet,
        site: Option<Site>,
        sync: &SyncState,
    ) {
        let is_held =
            sync.locks.held.iter().any(|held| held.key.is_same(lock) && held.status.is_sure() && !held.shared);
        match (lock.kind, op) {
            (_, LockOp::Reset | LockOp::Retry(_)) => {}
            (_, LockOp::Release) if is_held => {}
            // One that can't count past 1 may be given before any thread has it.
            (LockKind::Semaphore, LockOp::Release) if is_binary(self.db, self.program, targets.clone()) => {
                let clearing = Clearing { word: targets.clone(), kind: lock.kind, weak_release: None };
                self.steps.push(Step::Clear(clearing.into()));
            }
            (LockKind::Semaphore, LockOp::Release) => self.steps.push(Step::Signal(targets.clone())),
            (kind @ (LockKind::Spin | LockKind::Bit(_)), _) => {
                let weak_release = site.filter(|_| op == LockOp::Clear && is_held);
                self.steps.push(Step::Clear(Clearing { word: targets.clone(), kind, weak_release }.into()));
            }
            _ => {}
        }
    }

    fn call(
        &mut self,
        address: &Address,
        point: Point,
        call: CallSite<'_>,
        event: &ContextEvent<'_>,
        sync: &SyncState,
    ) {
        let Self { db, program, clones, context, .. } = *self;
        let mut possible =
            address.rewrite(&|atom, targets: &PointsToSet| context.substitution(atom, targets)).callees();
        possible.functions.retain(|function| !clones.entered(context.clone, point, *function).is_empty());
        let site = call.site.filter(|_| !self.is_synthetic);
        let manner = |is_guess| Manner {
            way: if is_guess { PathKind::Guessed } else { event.way },
            site,
            stage: event.stage,
            is_in_section: !event.sections.is_empty(),
        };
        if possible.is_wide() {
            let mut sync = entry_state(sync, false);
            sync.rewrite(&|_, _: &PointsToSet| None);
            let fan =
                Fan { functions: memory::function_set(possible.functions), arguments: call.arguments.len(), sync };
            return self.steps.push(Step::Fan(Shared::new(fan), manner(true), call.site));
        }
        let is_blind =
            (possible.functions.len() > 1 && context.has_lost(address)) || guesses(db, program).is_call(&possible);
        for &function in &possible.functions {
            let facts = *self.callees.entry(function).or_insert_with(|| callee(db, program, function));
            let Some(facts) = facts.filter(|facts| call.enters(facts)) else { continue };
            let manner = manner(is_blind || self.tangle.binary_search(&function).is_ok());
            let entered = clones.entered(context.clone, point, function);
            let may_wrap = call.direct && entered.len() == 1 && !sync.locks.held.is_empty();
            for clone in entered {
                let wanted = Shared::new(Context { clone, ..context.callee(function, facts, sync, call) });
                let request = self.requests.insert_full(wanted).0 as u32;
                let taken = facts.sole_take.as_ref().filter(|_| may_wrap);
                let take = taken.and_then(|held| self.locks.wrapped_take(held, call, sync, event.sections));
                self.steps.push(Step::Call { request, manner, take: take.map(Box::new) });
            }
        }
    }

    /// The new thread does not share this one's names, nor its own copies of variables.
    fn thread_argument(&self, id: SpawnId, value: &Option<Value>, provenance: &Provenance) -> Argument {
        let value = self.import_argument(id.0[0], 0, value).and_then(|value| match value.as_address() {
            Some(address) if value.constant().is_none() => Some(Value::of(Atom::Outer(0), &address.targets())),
            _ => value.constant().map(|_| value),
        });
        let argument = self.context.resolve(value, provenance);
        let ownership = if argument.ownership == Ownership::Owns { Ownership::Owns } else { Ownership::None };
        Argument { ownership, ..argument }
    }

    fn start(
        &mut self,
        id: SpawnId,
        functions: &Address,
        argument: Argument,
        targets: &PointsToSet,
        site: Option<Site>,
        sync: &SyncState,
    ) {
        let is_passed = |held: &&Held<LockName, Atom>| held.key.is_once() && held.shared && is_lasting(held);
        let passed = Vec::from_iter(sync.locks.held.iter().filter(is_passed).cloned());
        let id = extended(id, &self.context.callers);
        let mut threads = Vec::new();
        for function in functions.callees().functions {
            let code = thread_entry(self.db, self.program, function);
            for clone in self.clones.entered(self.context.clone, id.0[0], code) {
                let task = clone.and_then(|stub| self.clones.task(stub));
                threads.push((Thread { function, task, start: Start::Spawned(id), site }, clone));
            }
        }
        self.steps.push(Step::Start(Launch { id, threads, argument, targets: targets.clone(), passed }.into()));
    }
}

/// The locks that a function gets which is called only within them.
fn lent_locks(sync: &SyncState) -> Vec<Held<LockName, Atom>> {
    let words = sync.locks.held.iter().filter(|held| matches!(held.key.kind, LockKind::Spin | LockKind::Bit(_)));
    words.filter(|held| is_lasting(held)).map(|held| Held { shared: true, ..held.clone() }).collect()
}
