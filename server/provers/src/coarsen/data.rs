//! The data-flow graph, and its abstract interpretation (the paper's sections 3 and 5.1).

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use racelens_domains::numeric::{Domain, Interval, Linear};

use super::interference::{Flow, Formula, Observed, Predicate};
use super::net::{Net, Variable};
use super::partition::Partition;
use super::transfer::{self, State};
use crate::unfolding::graph::{Expr, Graph, Term};

/// So many changes to a value come before it is widened.
const MAX_JOINS: u32 = 3;

/// The vertices from which a block's values flow to a control point.
#[derive(Clone)]
struct Sources {
    /// Those of the same thread and its ancestors.
    own: FixedBitSet,
    /// Those of other threads.
    foreign: FixedBitSet,
}

/// The values that a vertex leaves in a block.
#[derive(Clone)]
struct Output {
    state: State,
    /// How often the state has changed.
    changes: u32,
}

/// The data-flow graph, with the values on its edges.
///
/// The vertices are the actions, and then one for the first values. An edge leads to all the actions from a control point.
pub(super) struct DataFlowGraph<'a> {
    graph: &'a Graph,
    net: &'a Net,
    partition: &'a Partition,
    /// For each action, the blocks that it reads or sets.
    modified: Vec<FixedBitSet>,
    /// For each control point and block, the vertices that it flows from.
    sources: Vec<Vec<Sources>>,
    /// For each vertex and block, what it leaves.
    outputs: Vec<Vec<Option<Output>>>,
    reached: FixedBitSet,
    thresholds: Vec<i128>,
}

fn join(states: impl Iterator<Item = State>) -> Option<State> {
    states.reduce(|mut all, next| {
        all.join(&next);
        all
    })
}

fn only(state: &State, keep: impl Fn(Variable) -> bool) -> State {
    let mut state = state.clone();
    state.retain(keep);
    state
}

impl<'a> DataFlowGraph<'a> {
    /// With the reaching definitions of each thread, and of its ancestors.
    pub fn sequential(graph: &'a Graph, net: &'a Net, partition: &'a Partition) -> Self {
        let blocks = partition.blocks.len();
        let first = net.actions.len();
        let modified: Vec<FixedBitSet> = net
            .actions
            .iter()
            .map(|action| action.touched(graph).into_iter().filter_map(|variable| partition.block(variable)).collect())
            .collect();
        let none = FixedBitSet::with_capacity(first + 1);
        let mut sources = vec![vec![Sources { own: none.clone(), foreign: none }; blocks]; net.held.len()];
        for entry in &mut sources[0] {
            entry.own.insert(first);
        }
        for (block, _) in partition.blocks.iter().enumerate() {
            let mut has_grown = true;
            while std::mem::take(&mut has_grown) {
                for (index, action) in net.actions.iter().enumerate() {
                    let new = if modified[index].contains(block) {
                        FixedBitSet::from_iter([index])
                    } else {
                        sources[action.from][block].own.clone()
                    };
                    has_grown |= !new.is_subset(&sources[action.to][block].own);
                    sources[action.to][block].own.union_with(&new);
                }
            }
        }
        let mut initial = State::default();
        for (index, global) in net.globals.iter().enumerate() {
            let range = transfer::range_of(global.scalar);
            initial.set(
                Variable::Global(index),
                global.initial.map_or(range, |value| Interval::exactly(value).wrapped(range.least(), range.most())),
            );
        }
        let mut outputs = vec![vec![None; blocks]; first];
        outputs.push(
            partition
                .blocks
                .iter()
                .map(|block| Some(Output { state: only(&initial, |variable| block.contains(&variable)), changes: 0 }))
                .collect(),
        );
        let compared = graph.exprs.iter().filter_map(|expr| match *expr {
            Expr::Binary(op, _, _, Term::Int(value)) | Expr::Binary(op, _, Term::Int(value), _) if op.compares() => {
                Some(value)
            }
            _ => None,
        });
        let limits = net
            .globals
            .iter()
            .map(|global| transfer::range_of(global.scalar))
            .flat_map(|range| [range.least(), range.most()]);
        let thresholds = compared
            .chain([0])
            .flat_map(|value| [value.saturating_sub(1), value, value.saturating_add(1)])
            .chain(limits);
        let mut reached = FixedBitSet::with_capacity(net.held.len());
        reached.insert(0);
        Self {
            graph,
            net,
            partition,
            modified,
            sources,
            outputs,
            reached,
            thresholds: Vec::from_iter(BTreeSet::from_iter(thresholds)),
        }
    }

    pub fn modified(&self) -> &[FixedBitSet] {
        &self.modified
    }

    /// Adds flows between threads. Says whether any is new.
    pub fn add(&mut self, flows: Vec<Flow>) -> bool {
        let mut has_grown = false;
        for Flow { store, block, point } in flows {
            has_grown |= !self.sources[point][block].foreign.put(store);
        }
        has_grown
    }

    fn input(&self, point: usize, blocks: impl Iterator<Item = usize>) -> Option<State> {
        let mut state = State::default();
        let is_global = |variable| matches!(variable, Variable::Global(_));
        for block in blocks {
            let sources = &self.sources[point][block];
            let output = |vertex: usize| Some(self.outputs[vertex][block].clone()?.state);
            let mut value = join(sources.own.ones().filter_map(output))?;
            // Another thread's locals are not this one's, which keep their values.
            if let Some(mut foreign) =
                join(sources.foreign.ones().filter_map(output).map(|value| only(&value, is_global)))
                && foreign.meet(&only(&value, |variable| !is_global(variable)))
            {
                value.join(&foreign);
            }
            if !state.meet(&value) {
                return None;
            }
        }
        for (index, global) in self.net.globals.iter().enumerate() {
            if !state.restrict(Variable::Global(index), transfer::range_of(global.scalar)) {
                return None;
            }
        }
        Some(state)
    }

    /// The state in which an action's tests have passed.
    fn enabled(&self, index: usize) -> Option<State> {
        let action = &self.net.actions[index];
        if !self.reached[action.from] {
            return None;
        }
        let mut state = self.input(action.from, self.modified[index].ones())?;
        if transfer::enable(self.graph, action, &mut state) { Some(state) } else { None }
    }

    /// Makes the outputs inductive.
    pub fn interpret(&mut self, budget: &mut usize) -> Option<()> {
        let mut pending = BTreeSet::from_iter(0..self.net.actions.len());
        while let Some(index) = pending.pop_first() {
            let action = &self.net.actions[index];
            let joins = self.modified[index]
                .ones()
                .map(|block| &self.sources[action.from][block])
                .map(|sources| sources.own.count_ones(..) + sources.foreign.count_ones(..));
            *budget = budget.checked_sub(4 * (2 + joins.sum::<usize>()))?;
            let Some(mut state) = self.enabled(index) else { continue };
            transfer::complete(self.graph, self.net, action, &mut state);
            if !self.reached.put(action.to) {
                pending.extend((0..self.net.actions.len()).filter(|next| self.net.actions[*next].from == action.to));
            }
            for block in self.modified[index].ones() {
                let new = only(&state, |variable| self.partition.blocks[block].contains(&variable));
                match &mut self.outputs[index][block] {
                    Some(old) if old.state.includes(&new) => continue,
                    Some(Output { state: old, changes }) => {
                        if *changes < MAX_JOINS {
                            old.join(&new)
                        } else {
                            old.widen(&new, &self.thresholds)
                        }
                        *changes += 1;
                    }
                    none => *none = Some(Output { state: new, changes: 0 }),
                }
                let reads = |next: &usize| {
                    let sources = &self.sources[self.net.actions[*next].from][block];
                    self.modified[*next].contains(block) && (sources.own[index] || sources.foreign[index])
                };
                pending.extend((0..self.net.actions.len()).filter(reads));
            }
        }
        Some(())
    }

    /// The range of each global while some thread is at a control point.
    fn globals_at(&self, point: usize) -> Option<Vec<Interval>> {
        if !self.reached[point] {
            return None;
        }
        let range = |global| {
            let variable = Variable::Global(global);
            let block = self.partition.block(Variable::Global(global))?;
            let Sources { own, foreign } = &self.sources[point][block];
            let outputs = own.union(foreign).filter_map(|vertex| self.outputs[vertex][block].as_ref());
            outputs.map(|output| output.state.bound(&Linear::of(variable))).reduce(Interval::join)
        };
        (0..self.net.globals.len()).map(range).collect()
    }

    /// The paper's abstract annotation, and the enabling condition of each action.
    pub fn observe(&self, predicates: &[Predicate]) -> Observed {
        let ranges = Vec::from_iter((0..self.net.held.len()).map(|point| self.globals_at(point)));
        let at = ranges
            .iter()
            .zip(&self.net.held)
            .map(|(ranges, held)| Some(Formula::implied(predicates, ranges.as_ref()?, *held, 0)));
        let enabling = self.net.actions.iter().enumerate().map(|(index, action)| {
            let state = self.enabled(index)?;
            let before = ranges[action.from].as_ref()?;
            let narrowed = before
                .iter()
                .enumerate()
                .map(|(global, range)| range.meet(state.bound(&Linear::of(Variable::Global(global)))));
            Some(Formula::implied(predicates, &narrowed.collect::<Option<Vec<_>>>()?, 0, action.takes))
        });
        Observed { at: at.collect(), enabling: enabling.collect() }
    }

    pub fn reached(&self) -> FixedBitSet {
        self.reached.clone()
    }

    /// The range of each global outside atomic sections.
    pub fn ranges(&self) -> Vec<Interval> {
        let all = self.net.atomic.zeroes().filter_map(|point| self.globals_at(point));
        all.reduce(|all, next| all.into_iter().zip(next).map(|(a, b)| a.join(b)).collect()).unwrap_or_default()
    }
}
