//! The abstract interpreter: a fixpoint over one function's blocks, generic over the state.
//!
//! It is path-sensitive in the manner of Das, Lerner and Seigle's ESP: a block keeps several states, and joins only
//! those that agree on what matters. If that leaves too many, it asks for less agreement, and in the end for none.

use std::collections::BTreeSet;

use racelens_ir::{Block, BlockId, Body};

const MAX_PATHS: usize = 8;
/// Rounds of a loop before widening sets in.
const PATIENCE: u32 = 1;

/// What is known on one path, or on several that have been joined.
pub trait State: Clone {
    /// The coarseness at which all states agree.
    const COARSEST: u8;
    /// Whether, and how, a join widens.
    type Merge: Copy;

    fn agrees(&self, other: &Self, coarseness: u8) -> bool;
    /// Says whether anything changed.
    fn join(&mut self, other: &Self, merge: Self::Merge) -> bool;
}

/// The transfer functions of one analysis.
pub(crate) trait Machine {
    type State: State<Merge = bool>;

    /// Runs the instruction at a position in a block. It may have any number of outcomes.
    fn step(&mut self, block: BlockId, position: usize, state: Self::State, outcomes: &mut Vec<Self::State>);
    fn jump(&mut self, block: &Block, state: Self::State, outcomes: &mut Vec<(BlockId, Self::State)>);
}

/// The states at one place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Paths<S> {
    pub states: Vec<S>,
    coarseness: u8,
}

impl<S> Default for Paths<S> {
    fn default() -> Self {
        Self { states: Vec::new(), coarseness: 0 }
    }
}

impl<S: State> Paths<S> {
    /// From the start, it asks for no more agreement than this.
    pub fn coarse(coarseness: u8) -> Self {
        Self { states: Vec::new(), coarseness }
    }

    /// Says whether anything changed.
    pub fn add(&mut self, state: S, merge: S::Merge) -> bool {
        if let Some(twin) = self.states.iter_mut().find(|twin| twin.agrees(&state, self.coarseness)) {
            return twin.join(&state, merge);
        }
        self.states.push(state);
        if self.states.len() > MAX_PATHS && self.coarseness < S::COARSEST {
            self.coarseness += 1;
            for state in std::mem::take(&mut self.states) {
                self.add(state, merge);
            }
        }
        true
    }
}

pub(crate) fn run_block<M: Machine>(
    machine: &mut M,
    body: &Body,
    id: BlockId,
    mut states: Vec<M::State>,
) -> Vec<(BlockId, M::State)> {
    let block = &body.blocks[id.index()];
    let mut outcomes = Vec::new();
    let mut edges = Vec::new();
    for position in 0..block.instrs.len() {
        let before = states.len();
        for state in states.drain(..) {
            machine.step(id, position, state, &mut outcomes);
        }
        if outcomes.len() > before {
            let mut paths = Paths::default();
            for state in outcomes.drain(..) {
                paths.add(state, false);
            }
            outcomes = paths.states;
        }
        std::mem::swap(&mut states, &mut outcomes);
    }
    for state in states {
        machine.jump(block, state, &mut edges);
    }
    edges
}

/// The states at the start of each block.
pub(crate) fn fixpoint<M: Machine>(machine: &mut M, body: &Body, entry: M::State) -> Vec<Paths<M::State>> {
    let mut starts = vec![Paths::default(); body.blocks.len()];
    let mut joins = vec![0; body.blocks.len()];
    starts[0].add(entry, false);
    let mut pending = BTreeSet::from([BlockId::ENTRY]);
    while let Some(id) = pending.pop_first() {
        for (next, state) in run_block(machine, body, id, starts[id.index()].states.clone()) {
            let goes_back = next <= id;
            joins[next.index()] += u32::from(goes_back);
            if starts[next.index()].add(state, goes_back && joins[next.index()] > PATIENCE) {
                pending.insert(next);
            }
        }
    }
    starts
}
