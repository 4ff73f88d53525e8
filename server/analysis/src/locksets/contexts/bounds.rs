//! Bounds the contexts of each function. One that has too many gets coarser ones.

use std::sync::OnceLock;

use racelens_domains::lockset::{Held, Key, Status};
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::context::{Context, callee, is_lasting};
use crate::locksets::summary::spawns::Registered;
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Atom, LockKind, LockName, Root};
use crate::memory::{CloneId, PointsToSet};
use crate::{IndexSet, Shared, Site};

/// The numbers of contexts at which a function loses its arguments, then those of its callers' locks that it has no name for,
/// and then the threads and the locks that not all further calls hold.
const LIMITS: [usize; 3] = [24, 64, 256];

/// They apply once the program has a great many contexts.
const TIGHT_LIMITS: [usize; 3] = [2, 4, 6];
const MANY_CONTEXTS: usize = 8000;

/// The context that a call asks for. Its coarser forms are worked out when they are first needed, and kept with it.
#[derive(Debug)]
pub(super) struct Request {
    exact: Shared<Context>,
    without_arguments: OnceLock<Shared<Context>>,
    without_unnamed_locks: OnceLock<Shared<Context>>,
}

impl Request {
    pub fn new(exact: Shared<Context>) -> Self {
        Self { exact, without_arguments: OnceLock::new(), without_unnamed_locks: OnceLock::new() }
    }

    /// The query that has made the request must have read its [`callee`], so that the two are outdated together.
    fn without_arguments(&self, db: &dyn Db, program: Program<'_>) -> &Shared<Context> {
        self.without_arguments.get_or_init(|| {
            let mut context = Context::clone(&self.exact);
            if let Some(facts) = callee(db, program, context.function) {
                context.give_up_arguments(facts);
            }
            Shared::new(context)
        })
    }

    fn without_unnamed_locks(&self, db: &dyn Db, program: Program<'_>) -> &Shared<Context> {
        self.without_unnamed_locks.get_or_init(|| {
            let finer = self.without_arguments(db, program);
            if finer.sync.locks.held.iter().all(is_in_callees_terms) {
                return finer.clone();
            }
            let mut context = Context::clone(finer);
            context.change_sync(|sync| {
                sync.locks.held.retain(is_in_callees_terms);
                sync.locks.held.push(any_lock());
            });
            Shared::new(context)
        })
    }
}

/// What the contexts that count towards the same [`LIMITS`] have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Budget {
    function: Symbol,
    clone: Option<CloneId>,
    blame: Option<Site>,
}

/// The contexts of a program so far.
#[derive(Default)]
pub(super) struct Contexts {
    pub all: IndexSet<Shared<Context>>,
    /// What each context that has been asked for, and was too fine, has become.
    granted: FxHashMap<Shared<Context>, usize>,
    counts: FxHashMap<Budget, usize>,
    /// For a function that is past its last limit, the locks that all its calls have held since.
    common_locks: FxHashMap<Budget, Vec<Held<LockName, Atom>>>,
}

impl Contexts {
    fn find(&self, context: &Shared<Context>) -> Option<usize> {
        self.all.get_index_of(context).or_else(|| self.granted.get(context).copied())
    }

    /// The position of the context that a request gets. A new one comes last.
    pub fn grant(&mut self, db: &dyn Db, program: Program<'_>, request: &Request) -> usize {
        if let Some(index) = self.find(&request.exact) {
            return index;
        }
        let limits = if self.all.len() < MANY_CONTEXTS { LIMITS } else { TIGHT_LIMITS };
        let Context { function, clone, blame, .. } = *request.exact;
        let budget = Budget { function, clone, blame };
        let count = self.counts.get(&budget).copied().unwrap_or_default();
        if count < limits[0] {
            return self.add(budget, request.exact.clone());
        }
        let mut context = request.without_arguments(db, program);
        if count >= limits[1] && !self.all.contains(context) {
            context = request.without_unnamed_locks(db, program);
        }
        let index = match self.find(context) {
            Some(index) => index,
            None if count < limits[2] => self.add(budget, context.clone()),
            None => {
                let common = self.with_common_locks(budget, context);
                let index = self.add(budget, common);
                self.granted.insert(context.clone(), index);
                index
            }
        };
        self.granted.insert(request.exact.clone(), index);
        index
    }

    fn add(&mut self, budget: Budget, context: Shared<Context>) -> usize {
        let (index, is_new) = self.all.insert_full(context);
        *self.counts.entry(budget).or_default() += usize::from(is_new);
        index
    }

    /// The coarsest form of a context.
    fn with_common_locks(&mut self, budget: Budget, finer: &Context) -> Shared<Context> {
        let mut sync = SyncState::clone(&finer.sync);
        let SyncState { locks, spawns, .. } = &mut sync;
        locks.held.retain(is_in_callees_terms);
        let common = self.common_locks.entry(budget);
        let common = common.or_insert_with(|| Vec::from_iter(IndexSet::from_iter(locks.held.iter().cloned())));
        common.retain_mut(|held| {
            let is_twin = |twin: &&Held<_, _>| {
                held.key.is_twin(&twin.key) && (twin.shared, twin.status) == (held.shared, held.status)
            };
            locks.held.iter().find(is_twin).map(|twin| held.key.join(&twin.key)).is_some()
        });
        locks.held = common.clone();
        if locks.held.len() < finer.sync.locks.held.len() {
            locks.held.push(any_lock());
        }
        spawns.lose_track();
        (spawns.registered, spawns.withdrawn) = (Registered::All, Vec::new());
        Shared::new(Context { sync: Shared::new(sync), ..finer.clone() })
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
