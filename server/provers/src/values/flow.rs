//! The order in which a function's blocks are run. Each loop is solved before what follows it: its first rounds one by one
//! while its condition is decided, and the rest by widening and then narrowing. Only the last pass records anything.

use std::collections::BTreeMap;

use super::environment::Merge;
use super::machine::Machine;
use super::state::State;
use racelens_analysis::interpret::Paths;

/// Where a return leads.
pub(super) const RETURN: usize = usize::MAX;
/// So many rounds are run one by one, by how deeply the loop is nested.
const MAX_UNROLLED: [usize; 2] = [11, 3];
const MAX_NARROWINGS: usize = 2;

/// The paths that wait to be run, by their block.
type Pending = BTreeMap<usize, Paths<State>>;
/// The states that leave some blocks, each with the block that it leads to.
pub(super) type Edges = Vec<(usize, State)>;

impl Machine<'_> {
    /// Gives the states in which the current function returns.
    pub(super) fn run_function(&mut self, entries: Vec<State>) -> Vec<State> {
        let mut paths = Paths::default();
        for state in entries {
            self.add(&mut paths, state, Merge::Join);
        }
        let mut exits = Paths::default();
        for (_, state) in self.run_blocks([(0, paths)].into(), None, RETURN - 1) {
            self.add(&mut exits, state, Merge::Join);
        }
        exits.states
    }

    pub(super) fn add(&mut self, paths: &mut Paths<State>, state: State, merge: Merge) {
        if paths.states.is_empty() && !self.is_fine() {
            *paths = Paths::coarse(2);
        }
        self.out.cost += if paths.states.is_empty() { 1 } else { 2 * state.size() };
        paths.add(state, merge);
    }

    /// Runs the blocks of one loop, or of the whole function, once. Gives the edges that leave them or go back.
    fn run_blocks(&mut self, mut pending: Pending, head: Option<usize>, last: usize) -> Edges {
        let mut leaving = Vec::new();
        while let Some(&block) = pending.keys().next()
            && self.has_budget()
        {
            let inner = self
                .frame()
                .control
                .loops
                .iter()
                .find(|inner| Some(inner.head) > head && (inner.head..=inner.last).contains(&block));
            let end = inner.map_or(block, |inner| inner.last);
            let later = pending.split_off(&(end + 1));
            let mut own = std::mem::replace(&mut pending, later);
            let edges = match inner {
                Some(inner) => self.run_loop(own, inner.head, inner.last),
                None => self.run_block(block, own.remove(&block).unwrap_or_default().states),
            };
            for (to, state) in edges {
                if end < to && to <= last {
                    self.add(pending.entry(to).or_default(), state, Merge::Join);
                } else {
                    leaving.push((to, state));
                }
            }
        }
        leaving
    }

    /// Gives the states that go back to the head, and the edges that leave the loop.
    fn run_round(
        &mut self,
        mut entries: Pending,
        start: &Paths<State>,
        head: usize,
        last: usize,
        records: bool,
    ) -> (Vec<State>, Edges) {
        entries.insert(head, start.clone());
        let outer = std::mem::replace(&mut self.records, records);
        self.loop_depth += 1;
        let (back, leaving): (Edges, Edges) =
            self.run_blocks(entries, Some(head), last).into_iter().partition(|edge| edge.0 == head);
        self.loop_depth -= 1;
        self.records = outer;
        (back.into_iter().map(|edge| edge.1).collect(), leaving)
    }

    fn joined(&mut self, mut paths: Paths<State>, more: Vec<State>) -> Paths<State> {
        for state in more {
            self.add(&mut paths, state, Merge::Join);
        }
        paths
    }

    fn run_loop(&mut self, mut others: Pending, head: usize, last: usize) -> Edges {
        let mut entry = others.remove(&head).unwrap_or_default();
        let mut leaving = Vec::new();
        let ends = self.frame().body.blocks[head].jump.successors();
        let may_unroll = others.is_empty() && ends.len() == 2 && self.unrolls();
        let unrolled = if may_unroll { MAX_UNROLLED.get(self.loop_depth).copied().unwrap_or(0) } else { 0 };
        for _ in 0..unrolled {
            let (back, edges) = self.run_round(Pending::new(), &entry, head, last, self.records);
            let is_decided = edges.is_empty();
            leaving.extend(edges);
            entry = self.joined(Paths::default(), back);
            if entry.states.is_empty() {
                return leaving;
            } else if !is_decided {
                break;
            }
        }
        let mut start = entry.clone();
        let thresholds = self.frame().control.thresholds;
        let (mut back, mut edges) = self.run_round(others.clone(), &start, head, last, false);
        let mut rounds = 0;
        while self.has_budget() {
            self.out.cost += back.iter().map(|state| 3 * state.size()).sum::<u64>();
            // A rough analysis skips the many thresholds, and goes straight to the signs.
            let merge = Merge::after(if self.is_fine() { rounds } else { rounds + 5 }, 1, thresholds);
            let mut has_grown = false;
            for state in &back {
                has_grown |= start.add(state.clone(), merge);
            }
            if !has_grown {
                break;
            }
            rounds += 1;
            (back, edges) = self.run_round(others.clone(), &start, head, last, false);
        }
        let narrowings = if self.is_fine() {
            MAX_NARROWINGS * usize::from(rounds > 1)
        } else {
            usize::from(rounds > 0 && self.loop_depth == 0)
        };
        // What one round makes of a sound start is sound too.
        for _ in 0..narrowings {
            let narrowed = self.joined(entry.clone(), back);
            let is_stable = start == narrowed;
            start = narrowed;
            if is_stable {
                break;
            }
            (back, edges) = self.run_round(others.clone(), &start, head, last, false);
        }
        if self.records {
            edges = self.run_round(others, &start, head, last, true).1;
        }
        leaving.extend(edges);
        leaving
    }
}
