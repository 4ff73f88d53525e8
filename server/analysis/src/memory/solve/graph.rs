//! The nodes, their sets, and the links along which pointers are copied.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::constraints::Node;
use super::sets::PointerSet;

/// The one node for all the sets that have become [large](super::widening).
pub(super) const LARGE: Node = 0;
/// What flows to one of those sets comes here, and goes on to [`LARGE`] without its position.
pub(super) const INTAKE: Node = 1;
/// A pointer that is copied to more nodes than this is taken to be used.
const MAX_UNUSED_COPIES: usize = 16;

/// A points-to set, and where its pointers go on to. A `U` is something else that is done with them.
pub(super) struct NodeData<U> {
    pub set: PointerSet,
    /// Those that have not been passed on yet.
    fresh: PointerSet,
    successors: Vec<Node>,
    pub uses: Vec<U>,
    /// Its size when it was last widened.
    pub widened_at: usize,
    /// It keeps a set of its own, however large.
    pub stays_apart: bool,
    /// Many nodes lead to the same set, and it has each of their uses only once.
    pub shares_uses: bool,
    /// [`LARGE`] stands for it.
    is_large: bool,
}

/// The constraint graph.
pub(super) struct Graph<U> {
    nodes: Vec<NodeData<U>>,
    links: FxHashSet<(Node, Node)>,
    /// The nodes with fresh pointers, but for [`LARGE`].
    queue: VecDeque<Node>,
}

impl<U> std::ops::Index<Node> for Graph<U> {
    type Output = NodeData<U>;

    fn index(&self, node: Node) -> &NodeData<U> {
        &self.nodes[self.resolve(node) as usize]
    }
}

impl<U> std::ops::IndexMut<Node> for Graph<U> {
    fn index_mut(&mut self, node: Node) -> &mut NodeData<U> {
        let node = self.resolve(node);
        &mut self.nodes[node as usize]
    }
}

impl<U> Graph<U> {
    /// One that starts with some nodes that stay apart.
    pub fn new(count: u32) -> Self {
        let mut graph = Self { nodes: Vec::new(), links: FxHashSet::default(), queue: VecDeque::new() };
        for _ in 0..count {
            graph.add_apart();
        }
        graph[LARGE].shares_uses = true;
        graph
    }

    /// Gives the first of them.
    pub fn add_nodes(&mut self, count: u32) -> Node {
        let first = self.nodes.len() as Node;
        self.nodes.resize_with((first + count) as usize, || {
            let (set, fresh, successors, uses) = Default::default();
            NodeData {
                set,
                fresh,
                successors,
                uses,
                widened_at: 0,
                stays_apart: false,
                shares_uses: false,
                is_large: false,
            }
        });
        first
    }

    pub fn add_apart(&mut self) -> Node {
        let node = self.add_nodes(1);
        self[node].stays_apart = true;
        node
    }

    /// The node that stands for one.
    pub fn resolve(&self, node: Node) -> Node {
        if self.nodes[node as usize].is_large { LARGE } else { node }
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self[LARGE].fresh.is_empty()
    }

    /// The pointers of a node that its uses have seen.
    pub fn old(&self, node: Node) -> PointerSet {
        self[node].set.without(&self[node].fresh)
    }

    /// The node that takes what flows to one.
    fn entrance(&self, node: Node) -> Node {
        if self.nodes[node as usize].is_large { INTAKE } else { node }
    }

    pub fn insert(&mut self, node: Node, pointers: &PointerSet) {
        let node = self.entrance(node);
        let data = &mut self.nodes[node as usize];
        let new = pointers.without(&data.set);
        if new.is_empty() {
            return;
        }
        if data.fresh.is_empty() && node != LARGE {
            self.queue.push_back(node);
        }
        data.set.add(&new);
        data.fresh.add(&new);
    }

    pub fn link(&mut self, from: Node, to: Node) {
        let (from, to) = (self.resolve(from), self.entrance(to));
        if from != to && (from, to) != (LARGE, INTAKE) && self.links.insert((from, to)) {
            self[from].successors.push(to);
            let set = std::mem::take(&mut self[from].set);
            self.insert(to, &set);
            self[from].set = set;
        }
    }

    /// The next node with fresh pointers. [`LARGE`] has the most uses, so it waits for all others.
    pub fn next(&mut self) -> Option<Node> {
        self.queue.pop_front().or_else(|| {
            let mut successors = std::mem::take(&mut self[LARGE].successors);
            successors.retain(|to| self.resolve(*to) != LARGE);
            self[LARGE].successors = successors;
            (!self[LARGE].fresh.is_empty()).then_some(LARGE)
        })
    }

    pub fn take_fresh(&mut self, node: Node) -> PointerSet {
        std::mem::take(&mut self.nodes[node as usize].fresh)
    }

    pub fn pass_on(&mut self, node: Node, pointers: &PointerSet) {
        for position in 0..self[node].successors.len() {
            self.insert(self[node].successors[position], pointers);
        }
    }

    /// Whether anything is done with a node's pointers. Nothing is in a wrapper of `free`.
    pub fn is_used(&self, node: Node) -> bool {
        let mut reached = vec![node];
        for position in 0..MAX_UNUSED_COPIES {
            let Some(&next) = reached.get(position) else { return false };
            if !self[next].uses.is_empty() || self[next].successors.len() > MAX_UNUSED_COPIES {
                return true;
            }
            reached.extend(&self[next].successors);
        }
        true
    }

    /// Lets [`LARGE`] stand for a node. Gives the node's uses, which are to be added again.
    pub fn make_large(&mut self, node: Node) -> Vec<U> {
        let data = &mut self.nodes[node as usize];
        let set = std::mem::take(&mut data.set);
        let successors = std::mem::take(&mut data.successors);
        let uses = std::mem::take(&mut data.uses);
        (data.is_large, data.fresh) = (true, PointerSet::default());
        self.insert(INTAKE, &set.without(&self[LARGE].set));
        for to in successors {
            self.link(LARGE, to);
        }
        uses
    }
}
