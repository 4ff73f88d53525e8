//! Which stores reach which control points of other threads, in Datalog (the paper's section 4 and Figure 3).

// The code that ascent generates sets these off.
#![allow(clippy::clone_on_copy, clippy::collapsible_if, clippy::let_unit_value, clippy::unused_unit)]

use ascent::ascent_run;
use fixedbitset::FixedBitSet;
use racelens_domains::numeric::{INFINITY, Interval};
use racelens_ir::BinOp;
use rustc_hash::FxHashSet;

use super::locks::MAX_LOCKS;
use super::net::{Net, Variable, mentions};
use super::partition::Partition;
use super::transfer::{self, Comparison};
use crate::IndexSet;
use crate::unfolding::graph::{BranchCondition, Graph, Term};

/// What the paper calls an observable condition: that a global is in a range. That a lock is held is one too.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Predicate {
    global: usize,
    range: Interval,
}

/// A conjunction, as the bits of the predicates that hold and of those that don't. The locks come first.
#[derive(Clone, Copy)]
pub(super) struct Formula {
    holding: u128,
    failing: u128,
}

/// The formula that holds at each control point, and the one that enables each action. `None` stands for `false`.
pub(super) struct Observed {
    pub at: Vec<Option<Formula>>,
    pub enabling: Vec<Option<Formula>>,
}

impl Formula {
    /// The strongest that follows from the globals' ranges, and from some locks being held and others free.
    pub fn implied(predicates: &[Predicate], ranges: &[Interval], held: u64, free: u64) -> Self {
        let mut formula = Self { holding: held.into(), failing: free.into() };
        for (&Predicate { global, range }, bit) in predicates.iter().zip(MAX_LOCKS..) {
            formula.holding |= u128::from(range.includes(ranges[global])) << bit;
            formula.failing |= u128::from(range.meet(ranges[global]).is_none()) << bit;
        }
        formula
    }

    fn agrees(self, other: Self) -> bool {
        self.holding & other.failing == 0 && self.failing & other.holding == 0
    }
}

/// The comparisons of a global with a constant that the program makes.
pub(super) fn predicates(graph: &Graph, net: &Net) -> Vec<Predicate> {
    let loaded = |node| net.actions.iter().find_map(|action| action.load.filter(|load| load.node == node))?.global;
    let of_test = |&BranchCondition { test, .. }: &BranchCondition| {
        let (op, value, constant) = match transfer::comparison(graph, test, true) {
            Comparison { op, left: value, right: Term::Int(constant), .. } => (op, value, constant),
            Comparison { op, left: Term::Int(constant), right: value, .. } => (op.mirrored(), value, constant),
            _ => return None,
        };
        let Some(&Variable::Read(node)) = mentions(graph, value).first() else { return None };
        if constant.abs() >= INFINITY / 2 {
            return None;
        }
        let range = match op {
            BinOp::Eq | BinOp::Ne => Interval::exactly(constant),
            BinOp::Le | BinOp::Gt => Interval::between(-INFINITY, constant),
            _ => Interval::between(constant, INFINITY),
        };
        Some(Predicate { global: loaded(node)?, range })
    };
    let all = IndexSet::from_iter(net.actions.iter().flat_map(|action| &action.tests).filter_map(of_test));
    all.into_iter().take(u128::BITS as usize - MAX_LOCKS).collect()
}

/// A store whose value may reach another thread at a control point.
pub(super) struct Flow {
    /// The action that stores.
    pub store: usize,
    pub block: usize,
    pub point: usize,
}

/// What the Datalog rules derive about two threads.
pub(super) struct Deduced {
    /// The control points that two threads may be at together.
    pub coreachable: FxHashSet<(usize, usize)>,
    pub flows: Vec<Flow>,
}

pub(super) fn deduce(
    net: &Net,
    partition: &Partition,
    modified: &[FixedBitSet],
    observed: &Observed,
    budget: &mut usize,
) -> Option<Deduced> {
    // Until the second thread is started, it is nowhere.
    let nowhere = net.held.len();
    let is_enabled = |action: usize, other: usize| {
        observed.enabling[action].is_some_and(|own| {
            other == nowhere
                || (!net.atomic[other]
                    && (net.atomic[net.actions[action].from] || observed.at[other].is_some_and(|at| own.agrees(at))))
        })
    };
    let steps = net.actions.iter().enumerate().filter(|(index, _)| observed.enabling[*index].is_some());
    let steps = Vec::from_iter(steps.map(|(index, action)| (action.from, index, action.to)));
    let forks = Vec::from_iter(net.forks.iter().map(|fork| (fork.from, fork.parent, fork.child)));
    let pairs = ascent_run! {
        relation step(usize, usize, usize) = steps.clone();
        relation fork(usize, usize, usize) = forks.clone();
        relation coreachable(usize, usize) = vec![(0, nowhere)];
        coreachable(*v, *u) <-- coreachable(u, v), if *v != nowhere;
        coreachable(*u1, *v) <-- coreachable(u0, v), step(u0, action, u1), if is_enabled(*action, *v);
        coreachable(*parent, *child) <-- coreachable(u, &nowhere), fork(u, parent, child);
    };
    let pairs = Vec::from_iter(pairs.coreachable.into_iter().filter(|pair| pair.1 != nowhere));
    let written =
        Vec::from_iter(net.actions.iter().map(|action| partition.block(Variable::Global(action.store?.target))));
    let stores = steps.iter().filter(|step| written[step.1].is_some()).count();
    // Most stores are soon overwritten or read, and so reach few of the pairs.
    if pairs.len() * (1 + stores / 4) > *budget {
        return None;
    }
    let found = ascent_run! {
        relation step(usize, usize, usize) = steps.clone();
        relation coreachable(usize, usize) = pairs.clone();
        // A store, its block, and where its thread and the other one are.
        relation may_reach(usize, usize, usize, usize);
        relation flows(usize, usize, usize);
        may_reach(*store, block, *u1, *v) <--
            coreachable(u0, v), step(u0, store, u1), if let Some(block) = written[*store], if is_enabled(*store, *v);
        may_reach(*store, *block, *u2, *v) <--
            may_reach(store, block, u1, v), step(u1, action, u2), if written[*action] != Some(*block) && is_enabled(*action, *v);
        may_reach(*store, *block, *u, *v1) <--
            may_reach(store, block, u, v0), step(v0, action, v1), if !modified[*action].contains(*block) && is_enabled(*action, *u);
        flows(*store, *block, *v) <-- may_reach(store, block, u, v), if !net.atomic[*u];
    };
    *budget = budget.checked_sub(pairs.len() + found.may_reach.len())?;
    let flows = found.flows.into_iter().map(|(store, block, point)| Flow { store, block, point }).collect();
    Some(Deduced { coreachable: pairs.into_iter().collect(), flows })
}
