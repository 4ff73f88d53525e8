//! The threads that are started, and those that stand for registered functions.

use std::sync::Arc;

use racelens_domains::lockset::Held;
use racelens_ir::program::thread_entry;
use racelens_ir::{Callee, Op, Program, Role, Symbol};
use racelens_syntax::Db;

use super::bounds::Request;
use super::context::{Argument, Context, callee};
use super::expansion::{Enrolment, Launch};
use super::graph::{ContextBuilder, ThreadEntry, ThreadKey};
use super::lock_events::LockWatcher;
use super::{LockAction, LockEvent};
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Atom, LockName};
use crate::locksets::summary::{self, Provenance};
use crate::locksets::threads::{Progress, Registration, Start, Thread, ThreadEnd};
use crate::memory::{self, CloneId, Object, PointsToSet};
use crate::{IndexSet, Shared};

const MAX_THREADS: usize = 512;

/// What a thread's function does with its argument and its result.
#[derive(Debug, PartialEq, Eq)]
struct ThreadTransfers {
    /// What the parameters that it may store lead to.
    stored: Option<Vec<Object>>,
    results: Vec<(PointsToSet, Provenance)>,
}

fn objects(targets: &PointsToSet) -> impl Iterator<Item = Object> {
    targets.iter().map(|target| target.object)
}

#[salsa::tracked(returns(as_ref))]
fn thread_transfers<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<ThreadTransfers> {
    let summary = summary::summary(db, program, function)?;
    let facts = memory::facts(db, program, function);
    let given = Vec::from_iter(
        summary.effect.transfers.iter().map(|transfer| facts.targets(racelens_ir::Var(transfer.parameter))),
    );
    let stored = summary
        .effect
        .transfers
        .iter()
        .any(|transfer| transfer.is_stored)
        .then(|| given.iter().flat_map(objects).collect());
    let results = summary.results.iter().map(|(targets, own)| (targets.clone(), Provenance { region: None, ..*own }));
    Some(ThreadTransfers { stored, results: results.collect() })
}

/// The locks and threads with which a function may return, or end its thread.
#[salsa::tracked]
fn ends<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<Arc<SyncState>> {
    let effect = summary::effect(db, program, function).into_iter();
    effect.flat_map(|own| own.exits.states.iter().chain(&own.unwinds.states)).map(|exit| exit.sync.clone()).collect()
}

/// The callback that a deferred call is for.
fn deferred_callee(db: &dyn Db, program: Program<'_>, function: Symbol) -> Option<Symbol> {
    if !function.is_deferred_call() {
        return None;
    }
    racelens_ir::body(db, program, function)?.instrs().find_map(|instr| match instr.op {
        Op::Call { callee: Callee::Value(callee), .. } => {
            memory::facts(db, program, function).callees(callee).functions.first().copied()
        }
        _ => None,
    })
}

impl ContextBuilder<'_> {
    /// Gives the group of the threads.
    pub(super) fn launch(&mut self, Launch { id, threads, argument, targets, passed }: &Launch) -> usize {
        let begin = |&(thread, clone)| self.begin(thread, clone, argument.clone(), targets, passed);
        let threads = IndexSet::from_iter(threads.iter().filter_map(begin));
        self.out.spawned.entry(*id).or_default().extend(&threads);
        self.out.groups.insert_full(Vec::from_iter(threads)).0
    }

    /// Gives the group of the threads.
    pub(super) fn register(&mut self, &Enrolment { functions, role, key, site, ref lent }: &Enrolment) -> usize {
        let new = Registration { role: role.unwrap_or(Role::Free), key };
        let last = self.registered.get(&functions).copied();
        if last.is_none_or(|(_, last)| last != new) {
            for function in &functions.0 {
                let known = self.out.registrations.entry(*function).or_insert(new);
                *known = Registration { role: known.role.max(new.role), key: key.filter(|_| *known == new) };
            }
        }
        if let Some((group, _)) = last.filter(|_| lent.is_empty()) {
            return group;
        }
        let start = match (role, site) {
            (None, _) => Start::Callback,
            (Some(Role::Handler(_) | Role::Serial), _) | (_, Some(_)) => Start::Handler,
            (_, None) => Start::Exported,
        };
        let begin = |&function| {
            let thread = Thread { function, task: deferred_callee(self.db, self.program, function), start, site };
            self.begin(thread, None, Argument::default(), &PointsToSet::default(), lent)
        };
        let threads = functions.0.iter().filter_map(begin).collect();
        let group = self.out.groups.insert_full(threads).0;
        if lent.is_empty() {
            self.registered.insert(functions, (group, new));
        }
        group
    }

    pub(super) fn begin_first(&mut self) {
        let first = Thread { function: Symbol::start(), task: None, start: Start::First, site: None };
        self.begin(first, None, Argument::default(), &PointsToSet::default(), &[]);
    }

    /// Gives the thread's index. `passed` are the locks that it begins with.
    fn begin(
        &mut self,
        thread: Thread,
        clone: Option<CloneId>,
        argument: Argument,
        targets: &PointsToSet,
        passed: &[Held<LockName, Atom>],
    ) -> Option<usize> {
        let is_spawned = matches!(thread.start, Start::Spawned(_));
        let code = if is_spawned { thread_entry(self.db, self.program, thread.function) } else { thread.function };
        let callee = callee(self.db, self.program, code)?;
        let thread_transfers = thread_transfers(self.db, self.program, code)?;
        let mut entry = Context { clone, ..Context::entry(code, argument) };
        if callee.synthetic {
            entry.blame = thread.site;
        }
        if let Some(stored) = &thread_transfers.stored
            && entry.arguments[0].ownership != Ownership::Owns
        {
            if is_spawned {
                self.out.copied.extend(objects(targets));
            } else {
                self.out.copied.extend(stored);
            }
        }
        if is_spawned {
            for (targets, provenance) in &thread_transfers.results {
                let result = entry.resolve(None, provenance);
                if result.ownership != Ownership::Owns {
                    self.out.copied.extend(objects(targets));
                }
                if !result.is_unlent {
                    self.out.left.extend(objects(targets));
                }
            }
        }
        if callee.footprint & 1 == 0 {
            entry.arguments[0] = Argument::default();
        }
        entry.change_sync(|sync| sync.locks.held = passed.to_vec());

        let context = self.enter(&Request::new(Shared::new(entry)));
        let key = match thread.start {
            Start::Spawned(id)
                if self.out.threads.len() < MAX_THREADS
                    || self.out.threads.contains_key(&(ThreadKey::Start(id), thread.function)) =>
            {
                ThreadKey::Start(id)
            }
            Start::Spawned(_) => ThreadKey::AnyStart,
            _ => ThreadKey::Registered,
        };
        let entry = self.out.threads.entry((key, thread.function));
        let index = entry.index();
        let entry = entry.or_insert(ThreadEntry { thread, contexts: IndexSet::default() });
        entry.thread.task.take_if(|task| Some(*task) != thread.task);
        if entry.contexts.insert(context) {
            self.note_ends(index, context);
        }
        Some(index)
    }

    /// Notes the ways in which a thread that begins in a context may return.
    fn note_ends(&mut self, thread: usize, context: usize) {
        let entry = self.contexts.all[context].clone();
        let mut events = IndexSet::default();
        for sync in ends(self.db, self.program, entry.function) {
            let progress = self.progress(&Shared::new(Progress::new(&sync.spawns)));
            self.out.returns.insert(ThreadEnd { thread, progress });
            let event = LockWatcher::new(&entry).event(LockAction::end(sync), None, None, sync, &[]);
            events.extend(event.map(|event| LockEvent { context, progress, ..event }));
        }
        if self.ended.insert(context) {
            self.out.lock_events.extend(events);
        }
    }
}
