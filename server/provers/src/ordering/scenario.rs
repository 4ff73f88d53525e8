//! A part of an execution: some nodes that have run, in which rounds of their loops, and what some of them have read.
//!
//! Every execution is finite here, since a fault comes after finitely many steps. So a loop that is left has a last round.

use std::cmp::Ordering;

use smallvec::SmallVec;

use crate::IndexMap;
use crate::unfolding::graph::{BranchCondition, Event, Graph, NO_THREAD};

/// A node in one round of its loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Run {
    pub node: usize,
    pub round: usize,
}

/// One execution of a loop, from its entry to its exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct LoopInstance {
    pub loop_id: usize,
    /// The round of the loop around it.
    pub outer_round: usize,
}

/// Something that a scenario leaves open, and that the search splits into cases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Choice {
    Source(Run),
    /// By which way it was reached.
    Way(Run),
    LastRound(LoopInstance),
}

/// Something that must be so, for the runs so far to have happened.
#[derive(Clone, Copy, Debug)]
pub(super) enum Obligation {
    /// A branch condition holds in this round.
    Holds(BranchCondition, usize),
    /// The node has run, as seen from this round.
    Reaches(usize, usize),
    Joins(Run),
    Overlaps(Run, Run),
    /// An update's own source matters to the order of stores, though its value may not.
    HasSource(Run),
    HasWay(Run),
}

/// An obligation that a scenario has yet to meet.
#[derive(Clone, Copy, Debug)]
pub(super) struct PendingObligation {
    pub obligation: Obligation,
    /// Its distance from the goal.
    pub depth: u8,
}

/// The way by which a run was reached.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    /// An index into the node's predecessors. For a loop's head, 1 is the previous round.
    pub way: usize,
    pub from: Run,
}

/// The rounds of a loop instance that a scenario has.
#[derive(Clone, Debug, Default)]
pub(super) struct LoopRounds {
    /// In order. There may be others in between.
    pub rounds: SmallVec<[usize; 4]>,
    pub has_first: bool,
    pub has_last: bool,
    /// The rounds that come right after the one that is listed before them.
    pub adjacent: SmallVec<[usize; 2]>,
}

/// A part of an execution, which stands for all the executions that contain it.
#[derive(Clone, Debug)]
pub(super) struct Scenario {
    /// The loop of each round. The first round is the whole program.
    pub rounds: Vec<LoopInstance>,
    pub series: IndexMap<LoopInstance, LoopRounds>,
    /// Each with the number of sources and rounds that lie between it and the goal.
    pub runs: IndexMap<Run, u8>,
    /// The runs that were asked for. The others dominate them.
    tips: Vec<Run>,
    /// Pairs with nothing in between.
    steps: Vec<(Run, Run)>,
    pub ways: IndexMap<Run, Arrival>,
    /// With none, a load reads the first value.
    pub sources: IndexMap<Run, Option<Run>>,
    /// The end of a thread, and its join.
    pub joins: Vec<(Run, Run)>,
    /// Stores to one location that are taken to come in this order.
    pub store_order: Vec<(Run, Run)>,
    pub obligations: Vec<PendingObligation>,
}

impl Scenario {
    pub fn new() -> Self {
        Self {
            rounds: vec![LoopInstance { loop_id: 0, outer_round: 0 }],
            series: IndexMap::default(),
            runs: IndexMap::default(),
            tips: Vec::new(),
            steps: Vec::new(),
            ways: IndexMap::default(),
            sources: IndexMap::default(),
            joins: Vec::new(),
            store_order: Vec::new(),
            obligations: Vec::new(),
        }
    }

    /// Adds an obligation at some distance from the goal.
    pub fn oblige(&mut self, obligation: Obligation, depth: u8) {
        self.obligations.push(PendingObligation { obligation, depth });
    }

    fn around(&self, round: usize) -> impl Iterator<Item = usize> + '_ {
        std::iter::successors(Some(round), |round| (*round > 0).then(|| self.rounds[*round].outer_round))
    }

    /// The round of a loop that is meant in another round: the one around it, or the last one of a loop that it has left.
    pub fn resolve(&self, graph: &Graph, loop_id: usize, from: usize) -> Result<usize, Choice> {
        if let Some(round) = self.around(from).find(|round| self.rounds[*round].loop_id == loop_id) {
            return Ok(round);
        }
        let key = LoopInstance { loop_id, outer_round: self.resolve(graph, graph.loops[loop_id].parent, from)? };
        let series = self.series.get(&key).filter(|series| series.has_last);
        series.and_then(|series| series.rounds.last().copied()).ok_or(Choice::LastRound(key))
    }

    pub fn locate(&self, graph: &Graph, node: usize, from: usize) -> Result<Run, Choice> {
        Ok(Run { node, round: self.resolve(graph, graph.nodes[node].loop_id, from)? })
    }

    /// Two different rounds of one loop that these two are in, if there are such.
    fn parting(&self, a: usize, b: usize) -> Option<(usize, usize)> {
        let twin = |own: usize| self.around(b).find(|other| *other != own && self.rounds[*other] == self.rounds[own]);
        if a == b { None } else { self.around(a).find_map(|own| Some((own, twin(own)?))) }
    }

    /// Program order. There is none between threads.
    pub fn compare(&self, graph: &Graph, a: Run, b: Run) -> Option<Ordering> {
        let thread = graph.nodes[a.node].thread;
        if thread != graph.nodes[b.node].thread {
            return None;
        }
        let Some((own, other)) = self.parting(a.round, b.round) else { return Some(a.node.cmp(&b.node)) };
        let position = |round| self.series[&self.rounds[own]].rounds.iter().position(|listed| *listed == round);
        (graph.loops[self.rounds[own].loop_id].thread == thread).then(|| position(own).cmp(&position(other)))
    }

    pub fn is_between(&self, graph: &Graph, run: Run, (from, to): (Run, Run)) -> bool {
        [(from, run), (run, to)].iter().all(|(a, b)| self.compare(graph, *a, *b) == Some(Ordering::Less))
    }

    /// Whether a run can't be on one path with the others.
    pub fn is_beside(&self, graph: &Graph, run: Run) -> bool {
        let excludes = |other: &Run| {
            graph.nodes[other.node].thread == graph.nodes[run.node].thread
                && self.parting(run.round, other.round).is_none()
                && run.node != other.node
                && !graph.ancestors[run.node.max(other.node)][run.node.min(other.node)]
        };
        self.tips.iter().any(excludes) || self.steps.iter().any(|step| self.is_between(graph, run, *step))
    }

    /// Adds a run. There is no result if it can't be on one path with the others.
    pub fn require(&mut self, graph: &Graph, run: Run, depth: u8) -> Option<()> {
        if self.runs.contains_key(&run) {
            return Some(());
        }
        if self.is_beside(graph, run) {
            return None;
        }
        self.tips.push(run);
        let mut next = Some(run);
        while let Some(run) = next.take().filter(|run| !self.runs.contains_key(run)) {
            let node = &graph.nodes[run.node];
            self.runs.insert(run, depth);
            if let Some(condition) = node.condition {
                self.oblige(Obligation::Holds(condition, run.round), depth);
            }
            if matches!(node.event, Event::Join(_)) {
                self.oblige(Obligation::Joins(run), depth);
            }
            if node.before.len() > 1 {
                self.oblige(Obligation::HasWay(run), depth);
            }
            let Some(dominator) = node.dominator else { break };
            if graph.is_within(node.loop_id, graph.nodes[dominator].loop_id) {
                next = self.locate(graph, dominator, run.round).ok();
            } else {
                self.oblige(Obligation::Reaches(dominator, run.round), depth);
            }
        }
        Some(())
    }

    /// Has `to` reached by its `way`, which comes from `from`.
    pub fn step(&mut self, graph: &Graph, from: Run, way: usize, to: Run, depth: u8) -> Option<()> {
        self.require(graph, from, depth)?;
        self.ways.insert(to, Arrival { way, from });
        self.steps.push((from, to));
        let skips_a_run = self.tips.iter().any(|tip| self.is_between(graph, *tip, (from, to)));
        if skips_a_run { None } else { Some(()) }
    }

    /// Adds a round at a position, if there is room for one.
    pub fn insert_round(&mut self, graph: &Graph, key: LoopInstance, position: usize, depth: u8) -> Option<usize> {
        let round = self.rounds.len();
        let series = self.series.entry(key).or_default();
        let next = series.rounds.get(position).copied();
        if next.map_or(series.has_last, |next| series.adjacent.contains(&next)) || (position == 0 && series.has_first) {
            return None;
        }
        let completed = if next.is_some() { Some(round) } else { series.rounds.last().copied() };
        series.rounds.insert(position, round);
        self.rounds.push(key);
        if let Some(latch) = graph.loops[key.loop_id].latch
            && let Some(completed) = completed
        {
            self.oblige(Obligation::Reaches(latch, completed), depth + 1);
        }
        Some(round)
    }

    /// Each way to pick a round of a loop: one that is known, or a new one at any position.
    pub fn with_round(&self, graph: &Graph, loop_id: usize, depth: u8) -> Vec<(Self, usize)> {
        if loop_id == 0 {
            return vec![(self.clone(), 0)];
        }
        let mut all = Vec::new();
        for (outer, parent) in self.with_round(graph, graph.loops[loop_id].parent, depth) {
            let key = LoopInstance { loop_id, outer_round: parent };
            let known = outer.series.get(&key).map(|series| series.rounds.clone()).unwrap_or_default();
            all.extend(known.iter().map(|round| (outer.clone(), *round)));
            let first = if graph.loops[loop_id].thread == NO_THREAD { known.len() } else { 0 };
            for position in first..=known.len() {
                let mut next = outer.clone();
                if let Some(round) = next.insert_round(graph, key, position, depth) {
                    all.push((next, round));
                }
            }
        }
        all
    }
}
