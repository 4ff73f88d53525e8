//! The unfolded program as control points and atomic actions, sliced to the variables that its tests depend on.
//!
//! An action is one thing that other threads can see, with the local steps that follow it.

use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;
use racelens_ir::Order;
use racelens_ir::types::Scalar;

use super::locks::Locks;
use crate::IndexSet;
use crate::unfolding::graph::{Access, BranchCondition, Expr, Graph, Locking, Term, Write};
use racelens_analysis::Site;

const MAX_POINTS: usize = 400;
/// Where more actions than this meet, they end.
const MAX_WAYS: usize = 4;
const MAX_GLOBALS: usize = 24;

/// Which accesses can be taken to interleave.
#[derive(Clone, Copy)]
pub(super) enum Interleaved<'a> {
    Everything,
    /// The sequentially consistent ones, and those at sites that have no race. Without `sections`, an atomic section is a lock.
    RaceFree {
        closed: &'a BTreeSet<Site>,
        sections: bool,
    },
}

/// A numeric variable of the net.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Variable {
    Global(usize),
    /// By the node, or the index, that the graph has for it.
    Read(usize),
    Phi(usize),
    /// The next value of a phi, while others still need its old one.
    Next(usize),
}

/// An integer in static memory whose value is followed.
pub(super) struct Global {
    pub object: usize,
    pub offset: i64,
    pub scalar: Scalar,
    pub initial: Option<i128>,
}

/// The load that an action makes.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub node: usize,
    /// Absent if what it reads is not followed.
    pub global: Option<usize>,
}

/// An assignment to a global or to a phi.
#[derive(Clone, Copy)]
pub(super) struct Assignment {
    /// The index of the global or of the phi.
    pub target: usize,
    pub value: Term,
}

/// An atomic step from one control point to another. Its parts take effect in the order of its fields.
#[derive(Clone, Default)]
pub(super) struct Action {
    pub from: usize,
    pub to: usize,
    /// As a bit.
    pub takes: u64,
    pub load: Option<Load>,
    /// To the phis where ways meet, one after another.
    pub copies: Vec<Assignment>,
    pub tests: Vec<BranchCondition>,
    pub store: Option<Assignment>,
    /// To the phis of a loop's head, all at once.
    pub renewals: Vec<Assignment>,
}

/// The start of a thread, as three control points.
pub(super) struct Fork {
    /// Where the parent is before the start.
    pub from: usize,
    /// Where the parent and the child are after it.
    pub parent: usize,
    pub child: usize,
}

/// The program as control points, and the atomic actions between them.
pub(super) struct Net {
    /// The control point that follows a node. The first is where the program starts.
    pub after: BTreeMap<usize, usize>,
    pub actions: Vec<Action>,
    pub forks: Vec<Fork>,
    /// For each control point, the locks that are held.
    pub held: Vec<u64>,
    /// The control points in atomic sections.
    pub atomic: FixedBitSet,
    pub globals: Vec<Global>,
}

/// The local variables that a term is made of.
pub(super) fn mentions(graph: &Graph, term: Term) -> IndexSet<Variable> {
    let mut found = IndexSet::default();
    let mut seen = BTreeSet::new();
    let mut pending = vec![term];
    while let Some(term) = pending.pop() {
        match term {
            Term::Read(node) => {
                found.insert(Variable::Read(node));
            }
            Term::Phi(phi) => {
                found.insert(Variable::Phi(phi));
            }
            Term::Expr(expr) if seen.insert(expr) => match graph.exprs[expr] {
                Expr::Cast(value, _) => pending.push(value),
                Expr::Binary(_, _, a, b) => pending.extend([a, b]),
                Expr::Index(..) => {}
            },
            _ => {}
        }
    }
    found
}

impl Action {
    pub fn used(&self, graph: &Graph) -> IndexSet<Variable> {
        let terms = self
            .tests
            .iter()
            .map(|condition| condition.test)
            .chain(self.store.iter().chain(&self.copies).chain(&self.renewals).map(|assignment| assignment.value));
        terms.flat_map(|term| mentions(graph, term)).collect()
    }

    /// All that it reads or sets.
    pub fn touched(&self, graph: &Graph) -> IndexSet<Variable> {
        let globals = self.load.and_then(|load| load.global).into_iter().chain(self.store.map(|store| store.target));
        let locals = self
            .load
            .map(|load| Variable::Read(load.node))
            .into_iter()
            .chain(self.copies.iter().chain(&self.renewals).map(|copy| Variable::Phi(copy.target)));
        self.used(graph).into_iter().chain(locals).chain(globals.map(Variable::Global)).collect()
    }
}

/// The variables that the tests depend on.
#[derive(Default)]
struct Relevant {
    locals: IndexSet<Variable>,
    globals: Vec<Global>,
    /// The global that each node accesses.
    accessed: BTreeMap<usize, usize>,
}

impl Relevant {
    fn new(graph: &Graph, interleaved: Interleaved<'_>) -> Self {
        let mut relevant = Self::default();
        let mut pending = Vec::from_iter(graph.nodes.iter().filter_map(|node| Some(node.condition?.test)));
        while let Some(term) = pending.pop() {
            for local in mentions(graph, term) {
                if !relevant.locals.insert(local) {
                    continue;
                }
                match local {
                    Variable::Phi(phi) => pending.extend(&graph.phis[phi].inputs),
                    Variable::Read(node) if !relevant.accessed.contains_key(&node) => {
                        pending.extend(relevant.follow(graph, node, interleaved).into_iter().flatten())
                    }
                    _ => {}
                }
            }
        }
        relevant
    }

    /// Makes a global of what a node loads, if only stores of the same bytes change it. Gives what they store.
    fn follow(&mut self, graph: &Graph, node: usize, interleaved: Interleaved<'_>) -> Option<Vec<Term>> {
        if self.globals.len() >= MAX_GLOBALS {
            return None;
        }
        let load = graph.access(node)?;
        let (Term::Address(object, offset), Some(scalar @ Scalar::Int { bits: ..=64, .. }), Some(size)) =
            (load.address, load.loads, load.size)
        else {
            return None;
        };
        let own = &graph.objects[object];
        let mut nodes = Vec::new();
        if own.loop_id != 0 || own.is_fleeting {
            return None;
        }
        for (node, access) in (0..graph.nodes.len()).filter_map(|node| Some((node, graph.access(node)?))) {
            let is_same = (access.address, access.size) == (load.address, load.size);
            let is_interleaved = || match interleaved {
                Interleaved::RaceFree { closed, .. } if access.order.is_none() => {
                    graph.route(node).next().is_some_and(|site| closed.contains(&site))
                }
                _ => true,
            };
            if is_same || (access.write.is_some() && graph.may_overlap(load, access)) {
                if !is_same || !is_interleaved() {
                    return None;
                }
                nodes.push(node);
            }
        }
        let initial = own.initial.as_ref().and_then(|cells| {
            match cells
                .range(..offset.saturating_add_unsigned(size))
                .next_back()
                .filter(|(at, cell)| **at + cell.size as i64 > offset)
            {
                None => Some(0),
                Some((at, cell))
                    if let Term::Int(value) = cell.value
                        && (*at, cell.size) == (offset, size) =>
                {
                    Some(value)
                }
                Some(_) => None,
            }
        });
        self.accessed.extend(nodes.iter().map(|node| (*node, self.globals.len())));
        self.globals.push(Global { object, offset, scalar, initial });
        Some(nodes.iter().filter_map(|node| stored(graph.access(*node)?)).collect())
    }
}

fn stored(access: &Access) -> Option<Term> {
    access.write.map(|write| if let Write::Value(value) = write { value } else { Term::Unknown })
}

impl Net {
    /// There is none if the program is too large, has nothing to follow, or has weaker atomics than can be trusted.
    pub fn new(graph: &Graph, interleaved: Interleaved<'_>) -> Option<Self> {
        let is_weak =
            |node| graph.access(node).is_some_and(|access| access.order.is_some_and(|order| order != Order::SeqCst));
        if !matches!(interleaved, Interleaved::Everything) && (0..graph.nodes.len()).any(is_weak) {
            return None;
        }
        let relevant = Relevant::new(graph, interleaved);
        let locks = Locks::new(graph);
        let mut next = vec![Vec::new(); graph.nodes.len()];
        for (index, node) in graph.nodes.iter().enumerate() {
            for (way, before) in node.before.iter().enumerate() {
                next[*before].push((index, way));
            }
        }
        for repeated in &graph.loops {
            if let Some(latch) = repeated.latch {
                next[latch].push((repeated.nodes.start, 1));
            }
        }
        let child = |node: usize| {
            next[node].iter().map(|next| next.0).find(|next| graph.nodes[*next].thread != graph.nodes[node].thread)
        };
        let may_race = |node: usize| match interleaved {
            Interleaved::RaceFree { closed, sections: false } => {
                graph.access(node).is_some() && graph.route(node).next().is_none_or(|site| !closed.contains(&site))
            }
            _ => false,
        };
        let is_seen = |node: usize| {
            relevant.accessed.contains_key(&node)
                || locks.steps.contains_key(&node)
                || child(node).is_some()
                || may_race(node)
        };
        let loads = |node: usize| relevant.locals.contains(&Variable::Read(node));
        let mut after = BTreeMap::new();
        let mut ways = vec![1; graph.nodes.len()];
        for (node, own) in graph.nodes.iter().enumerate() {
            let count: usize = own.before.iter().map(|before| ways[*before]).sum();
            if count > MAX_WAYS
                || graph.is_head(node)
                || graph.threads[own.thread].start == node
                || child(node).is_some()
                || next[node].is_empty()
                || next[node].iter().any(|next| is_seen(next.0) || loads(next.0))
            {
                after.insert(node, after.len());
            } else {
                ways[node] = count;
            }
        }
        if after.len() > MAX_POINTS || (relevant.globals.is_empty() && locks.steps.is_empty()) {
            return None;
        }
        let mut actions = Vec::new();
        let mut forks = Vec::new();
        for (&last, &from) in &after {
            let onward = |node: usize| {
                next[node].iter().copied().filter(move |next| graph.nodes[next.0].thread == graph.nodes[node].thread)
            };
            let mut pending = Vec::from_iter(onward(last).map(|way| (way, Action { from, ..Action::default() })));
            while let Some(((node, way), mut action)) = pending.pop() {
                let global = relevant.accessed.get(&node).copied();
                if loads(node) {
                    action.load = Some(Load { node, global });
                }
                if let Some(target) = global
                    && let Some(value) = graph.access(node).and_then(stored)
                {
                    action.store = Some(Assignment { target, value });
                }
                if let Some(step) = locks.steps.get(&node)
                    && step.kind == Locking::Take
                {
                    action.takes |= step.lock;
                }
                action.tests.extend(graph.nodes[node].condition);
                let phis = graph.phis.iter().enumerate();
                let phis =
                    phis.filter(|(index, phi)| phi.node == node && relevant.locals.contains(&Variable::Phi(*index)));
                let assignments = if graph.is_head(node) { &mut action.renewals } else { &mut action.copies };
                assignments.extend(phis.map(|(index, phi)| Assignment { target: index, value: phi.inputs[way] }));
                let Some(&to) = after.get(&node) else {
                    pending.extend(onward(node).map(|way| (way, action.clone())));
                    continue;
                };
                // The thread that is followed may as well become its child.
                if let Some(start) = child(node) {
                    actions.push(Action { to: after[&start], ..action.clone() });
                    forks.push(Fork { from, parent: to, child: after[&start] });
                    let is_many = graph.nodes[start].loop_id != graph.nodes[node].loop_id;
                    if is_many {
                        forks.push(Fork { from, parent: after[&start], child: after[&start] });
                    }
                }
                actions.push(Action { to, ..action });
            }
        }
        let held = Vec::from_iter(after.keys().map(|node| locks.held[*node]));
        let mut atomic = FixedBitSet::with_capacity(held.len());
        let has_sections = !matches!(interleaved, Interleaved::RaceFree { sections: false, .. });
        atomic.extend((0..held.len()).filter(|point| has_sections && held[*point] & locks.section != 0));
        Some(Self { after, actions, forks, held, atomic, globals: relevant.globals })
    }
}
