//! Which variables flow together, so that their relations are kept.

use petgraph::unionfind::UnionFind;

use super::net::{Action, Load, Net, Variable, mentions};
use crate::IndexSet;
use crate::unfolding::graph::Graph;

const MAX_BLOCK_SIZE: usize = 12;

/// A division of the variables into blocks. Relations are kept only within a block.
pub(super) struct Partition {
    /// The globals come first. A local that only one action has is left out.
    variables: IndexSet<Variable>,
    block_of: Vec<usize>,
    pub blocks: Vec<Vec<Variable>>,
}

fn lasting(graph: &Graph, net: &Net) -> IndexSet<Variable> {
    let is_own = |action: &Action, variable: Variable| {
        action.load.is_some_and(|load| variable == Variable::Read(load.node))
            || action.copies.iter().any(|copy| variable == Variable::Phi(copy.target))
    };
    let locals = net
        .actions
        .iter()
        .flat_map(|action| action.used(graph).into_iter().filter(move |variable| !is_own(action, *variable)));
    (0..net.globals.len()).map(Variable::Global).chain(locals).collect()
}

impl Partition {
    pub fn finest(graph: &Graph, net: &Net) -> Self {
        let variables = lasting(graph, net);
        Self::of(UnionFind::new(variables.len()), variables)
    }

    /// After the paper's Algorithm 2. A value that is loaded stands for its global. There is none if nothing is related.
    pub fn related(graph: &Graph, net: &Net) -> Option<Self> {
        let variables = lasting(graph, net);
        let mut sets = UnionFind::new(variables.len());
        let mut sizes = vec![1; variables.len()];
        for action in &net.actions {
            let source = |variable| match action.load {
                Some(Load { node, global: Some(global) }) if variable == Variable::Read(node) => {
                    Variable::Global(global)
                }
                _ => variable,
            };
            let stores = action.store.iter().map(|store| (Variable::Global(store.target), store.value));
            let copies =
                action.copies.iter().chain(&action.renewals).map(|copy| (Variable::Phi(copy.target), copy.value));
            let assignments = stores
                .chain(copies)
                .map(|(target, value)| mentions(graph, value).into_iter().map(source).chain([target]).collect());
            let loads = action
                .load
                .iter()
                .map(|load| IndexSet::from_iter([Variable::Read(load.node), source(Variable::Read(load.node))]));
            let tests =
                action.tests.iter().map(|condition| mentions(graph, condition.test).into_iter().map(source).collect());
            for group in assignments.chain(loads).filter(|group: &IndexSet<_>| group.len() == 2).chain(tests) {
                let members = Vec::from_iter(group.iter().filter_map(|variable| variables.get_index_of(variable)));
                for pair in members.windows(2) {
                    let a = sets.find(pair[0]);
                    let b = sets.find(pair[1]);
                    if sizes[a] + sizes[b] <= MAX_BLOCK_SIZE && sets.union(a, b) {
                        sizes[sets.find(a)] = sizes[a] + sizes[b];
                    }
                }
            }
        }
        let partition = Self::of(sets, variables);
        if partition.blocks.len() < partition.variables.len() { Some(partition) } else { None }
    }

    fn of(sets: UnionFind<usize>, variables: IndexSet<Variable>) -> Self {
        let mut roots = IndexSet::default();
        let block_of = Vec::from_iter((0..variables.len()).map(|variable| roots.insert_full(sets.find(variable)).0));
        let mut blocks = vec![Vec::new(); roots.len()];
        for (variable, block) in variables.iter().zip(&block_of) {
            blocks[*block].push(*variable);
        }
        Self { variables, block_of, blocks }
    }

    pub fn block(&self, variable: Variable) -> Option<usize> {
        Some(self.block_of[self.variables.get_index_of(&variable)?])
    }
}
