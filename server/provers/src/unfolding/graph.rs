//! A program unfolded into one node for each thing that a thread may do.
//!
//! Calls are inlined, and short counted loops are unrolled. Any other becomes a [`Loop`], whose nodes stand for each of its
//! rounds. Leaving the loops' back edges aside, the graph has no cycle, and each thread's nodes are numbered in program order.

use std::collections::BTreeMap;
use std::ops::Range;

use fixedbitset::FixedBitSet;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Order, Side, Symbol};
use smallvec::SmallVec;

use racelens_analysis::Site;

/// The object that stands for all string literals.
pub(crate) const LITERALS: usize = 0;

/// The [`Loop::thread`] of a loop whose rounds are the threads that run a callback.
pub(crate) const NO_THREAD: usize = usize::MAX;

/// A value in terms of what the thread has read. The numbers are indices into the graph's tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Term {
    Int(i128),
    Unknown,
    Function(Symbol),
    Address(usize, i64),
    Thread(usize),
    /// What a node reads, and the result of the thread that a node joins.
    Read(usize),
    Joined(usize),
    Phi(usize),
    Expr(usize),
}

/// An operation on terms that could not be folded to a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expr {
    Cast(Term, Scalar),
    Binary(BinOp, Scalar, Term, Term),
    /// An address, an index and a stride.
    Index(Term, Term, u64),
}

/// A value that depends on the way into a node. At a loop's head, its inputs are for the entry and the previous round.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Phi {
    pub node: usize,
    pub inputs: SmallVec<[Term; 2]>,
}

/// What a write leaves in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Write {
    Value(Term),
    /// The same byte throughout.
    Bytes(Term),
    Free,
}

/// One access to memory: a load, a write, or both at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Access {
    pub address: Term,
    /// Absent if the address is not known to be in one object.
    pub object: Option<usize>,
    /// Absent if it may be any part of the object.
    pub size: Option<u64>,
    /// How it sees the bytes, if it loads them as one value.
    pub loads: Option<Scalar>,
    pub write: Option<Write>,
    pub order: Option<Order>,
}

/// What a node does that other threads may see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    None,
    Access(Access),
    Fence(Order),
    Membar(Side, Side),
    /// An operation on a lock or the like, or the start or end of a thread. On a processor it is a full fence.
    Sync,
    /// A join, with the handle. It synchronises as [`Event::Sync`] does.
    Join(Term),
}

/// What an [`Event::Sync`] does to a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Locking {
    Take,
    Release,
    /// It takes the lock for reading, or the program looks at whether it has.
    Other,
}

/// An operation on a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LockOperation {
    pub kind: Locking,
    /// The lock's address.
    pub lock: Term,
}

/// A test, and the way that it has come out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BranchCondition {
    pub test: Term,
    /// The test is other than zero.
    pub holds: bool,
}

/// One step of one thread.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub thread: usize,
    /// The innermost loop that it is in, as an index into [`Graph::loops`].
    pub loop_id: usize,
    /// The first node of a thread comes after its start in the parent.
    pub before: SmallVec<[usize; 2]>,
    pub dominator: Option<usize>,
    /// What holds whenever this node runs.
    pub condition: Option<BranchCondition>,
    pub event: Event,
    /// An index into [`Graph::routes`].
    pub route: Option<usize>,
}

/// A loop that is not unrolled, so that its nodes may run many times. Loop 0 is the whole program, which runs once.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Loop {
    pub parent: usize,
    pub depth: usize,
    pub thread: usize,
    /// The first is its head.
    pub nodes: Range<usize>,
    /// Where each round but the last ends.
    pub latch: Option<usize>,
}

/// A value in memory, with its size in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stored {
    pub size: u64,
    pub value: Term,
}

/// A variable or an allocation.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Object {
    /// Each round of this loop has its own.
    pub loop_id: usize,
    /// Its address is kept somewhere, so a pointer that we can't follow may lead to it.
    pub escapes: bool,
    /// Its address may be null, or that of another object that is gone.
    pub is_fleeting: bool,
    /// Its first values by offset, if the other bytes are known to be zero.
    pub initial: Option<BTreeMap<i64, Stored>>,
}

/// The last node of a thread, and the thread's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ThreadEnd {
    pub node: usize,
    pub result: Term,
}

/// A thread, or one for each round of the loop that starts it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Thread {
    pub function: Symbol,
    pub start: usize,
    /// Absent if it never ends.
    pub end: Option<ThreadEnd>,
}

/// A site, and the chain of calls that leads to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub site: Site,
    /// The route of the call that it is in, as an index into [`Graph::routes`].
    pub caller: Option<usize>,
}

/// A node at which an assertion fails.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Failure {
    pub site: Site,
    pub node: usize,
}

/// A static variable, and the object that stands for it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct StaticVariable {
    pub symbol: Symbol,
    pub object: usize,
}

/// The unfolded program: its nodes, and the tables that they index.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Graph {
    pub nodes: Vec<Node>,
    pub loops: Vec<Loop>,
    pub threads: Vec<Thread>,
    pub objects: Vec<Object>,
    pub phis: Vec<Phi>,
    pub exprs: Vec<Expr>,
    pub routes: Vec<Route>,
    pub failures: Vec<Failure>,
    /// The operations on locks, by node.
    pub lockings: BTreeMap<usize, LockOperation>,
    pub variables: Vec<StaticVariable>,
    /// For each node, those that may come before it in the same round.
    pub ancestors: Vec<FixedBitSet>,
    pub fanouts: Vec<usize>,
    pub writes: Vec<usize>,
}

/// A summary of the branches that lie between a node with several ways in and its dominator.
pub(crate) struct Branching {
    /// Some way from the dominator leads elsewhere, so getting here says something of the tests.
    pub filters: bool,
    /// It has a fence, or a write that may go anywhere.
    pub orders: bool,
    pub written: FixedBitSet,
}

impl Graph {
    /// Works out the tables that follow from the nodes.
    pub fn complete(&mut self) {
        self.fanouts = vec![0; self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate() {
            let mut ancestors = FixedBitSet::with_capacity(index);
            for &before in &node.before {
                self.fanouts[before] += usize::from(self.nodes[before].thread == node.thread);
                ancestors.union_with(&self.ancestors[before]);
                ancestors.insert(before);
                let left =
                    self.around(self.nodes[before].loop_id).filter(|loop_id| !self.is_within(node.loop_id, *loop_id));
                for loop_id in left {
                    ancestors.insert_range(self.loops[loop_id].nodes.clone());
                }
            }
            self.ancestors.push(ancestors);
        }
        self.writes =
            (0..self.nodes.len()).filter(|node| self.access(*node).is_some_and(Access::leaves_value)).collect();
    }

    pub fn access(&self, node: usize) -> Option<&Access> {
        if let Event::Access(access) = &self.nodes[node].event { Some(access) } else { None }
    }

    /// A loop, its parent, and so on.
    pub fn around(&self, loop_id: usize) -> impl Iterator<Item = usize> + '_ {
        std::iter::successors(Some(loop_id), |loop_id| (*loop_id > 0).then(|| self.loops[*loop_id].parent))
    }

    pub fn is_within(&self, inner: usize, outer: usize) -> bool {
        self.around(inner).any(|loop_id| loop_id == outer)
    }

    pub fn is_head(&self, node: usize) -> bool {
        let loop_id = self.nodes[node].loop_id;
        loop_id > 0 && self.loops[loop_id].nodes.start == node
    }

    /// A node's site, and then the calls that lead to it.
    pub fn route(&self, node: usize) -> impl Iterator<Item = Site> + '_ {
        std::iter::successors(self.nodes[node].route, |route| self.routes[*route].caller)
            .map(|route| self.routes[route].site)
    }

    pub fn may_overlap(&self, a: &Access, b: &Access) -> bool {
        match (a.address, a.size, b.address, b.size) {
            (Term::Address(own, at), Some(size), Term::Address(other, from), Some(length)) => {
                own == other && at < from.saturating_add_unsigned(length) && from < at.saturating_add_unsigned(size)
            }
            _ => match (a.object, b.object) {
                (Some(own), Some(other)) => own == other,
                (Some(known), None) | (None, Some(known)) => self.objects[known].escapes,
                (None, None) => true,
            },
        }
    }

    pub fn branching(&self, merge: usize) -> Branching {
        let mut branching =
            Branching { filters: false, orders: false, written: FixedBitSet::with_capacity(self.objects.len()) };
        let top = self.nodes[merge].dominator.unwrap_or(0);
        let thread = self.nodes[merge].thread;
        let is_inside = |node: &usize| *node > top && self.nodes[*node].thread == thread && self.ancestors[*node][top];
        let mut entering = self.nodes[merge].before.len();
        let mut leaving = self.fanouts[top];
        for index in self.ancestors[merge].ones().filter(is_inside) {
            let node = &self.nodes[index];
            entering += node.before.len();
            leaving += self.fanouts[index];
            match node.event {
                Event::None => {}
                Event::Access(Access { write: None, order, .. }) => {
                    branching.orders |= order.is_some_and(Order::acquires)
                }
                Event::Access(Access { object: Some(object), order, .. }) => {
                    branching.written.insert(object);
                    branching.orders |= order.is_some_and(|order| order != Order::Relaxed);
                }
                _ => branching.orders = true,
            }
        }
        // A way that ends a round leads elsewhere too.
        let leaves_loop = !self.is_within(self.nodes[merge].loop_id, self.nodes[top].loop_id);
        Branching { filters: leaving != entering || leaves_loop, ..branching }
    }
}

impl Access {
    pub fn leaves_value(&self) -> bool {
        self.write.is_some_and(|write| write != Write::Free)
    }
}
