//! Threads as the value analysis sees them, and when one can see another's writes.
//!
//! A thread is known by the chain of starts that leads to it. The first stage has threads of its own, but these follow the
//! values: a start that can't be reached makes none, and a loop that joins a whole array of handles ends them all.

use racelens_ir::Symbol;
use racelens_syntax::{Id, internable};

use crate::IndexMap;

/// The chain of starts that identifies a thread.
#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Lineage {
    pub parent: Option<ThreadId>,
    pub function: Symbol,
    /// The calls that lead to its start, and then the start: each a function, and a rank among its like there.
    pub(super) route: Vec<(Symbol, u32)>,
}

internable!(Lineage);

/// A thread, as its interned [`Lineage`].
pub type ThreadId = Id<Lineage>;

pub(super) fn first_thread() -> ThreadId {
    Id::new(Lineage { parent: None, function: Symbol::start(), route: Vec::new() })
}

/// The thread, its parent, and so on.
pub(super) fn ancestry(thread: ThreadId) -> impl Iterator<Item = ThreadId> + Clone {
    std::iter::successors(Some(thread), |thread| thread.parent)
}

/// A child that may be running, or whose descendants may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct LiveChild {
    pub id: ThreadId,
    /// It has been joined, so that only its own children may be left.
    pub is_joined: bool,
}

/// The children of a thread that may be running at some point.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct LiveChildren {
    /// In order.
    pub children: Vec<LiveChild>,
    /// Any child may be running, any number of times.
    pub anything: bool,
}

/// When a thread may see a write that it has not synchronised with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum When {
    /// At any time.
    Always,
    /// While this child runs. `is_own` says that the write is the child's own, not a descendant's.
    While { child: ThreadId, is_own: bool },
}

impl LiveChildren {
    pub fn is_empty(&self) -> bool {
        self.children.is_empty() && !self.anything
    }

    pub fn sees(&self, when: When) -> bool {
        let When::While { child, is_own } = when else { return true };
        self.anything || self.children.iter().any(|live| live.id == child && !(live.is_joined && is_own))
    }

    pub fn add(&mut self, other: &Self) {
        self.anything |= other.anything;
        self.children.extend(&other.children);
        self.children.sort();
        self.children.dedup_by_key(|child| child.id);
    }
}

/// The tree of thread starts, with what each thread's parent had running when it started it.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct ThreadTree(pub IndexMap<ThreadId, LiveChildren>);

impl ThreadTree {
    fn was_running(&self, thread: ThreadId, at_start_of: ThreadId) -> bool {
        self.0.get(&at_start_of).is_some_and(|live| live.sees(When::While { child: thread, is_own: false }))
    }

    /// Whether all that its parent does from its start on is known in one analysis.
    pub fn is_tracked(&self, thread: ThreadId) -> bool {
        self.0.get(&thread).is_none_or(|live| !live.anything)
    }

    pub fn is_many(&self, thread: ThreadId) -> bool {
        self.was_running(thread, thread)
    }

    /// When `reader` may see what `writer` does while its `live` children run. If never, a start or a join passes it on instead.
    pub fn when(&self, writer: ThreadId, live: &LiveChildren, reader: ThreadId) -> Option<When> {
        let common = ancestry(writer).find(|above| ancestry(reader).any(|other| other == *above))?;
        let branch = |thread| ancestry(thread).find(|above| above.parent == Some(common));
        if ancestry(common).any(|above| self.is_many(above)) {
            return Some(When::Always);
        }
        match (branch(writer), branch(reader)) {
            (None, None) => None,
            (Some(child), None) => Some(When::While { child, is_own: child == writer }),
            (None, Some(child)) => live.sees(When::While { child, is_own: child == reader }).then_some(When::Always),
            (Some(a), Some(b)) => (self.was_running(a, b) || self.was_running(b, a)).then_some(When::Always),
        }
    }
}
