//! A scenario as the memory models see it: events on locations, in program order, with what each load reads.

use racelens_ir::{Order, Side};

use super::evaluate::{Bytes, Evaluator};
use super::scenario::{Run, Scenario};
use crate::IndexSet;
use crate::unfolding::graph::{Event, Graph};

/// Sets of events are the bits of a `u128`.
const MAX_EVENTS: usize = 128;

/// One event of a memory model: an access, a fence, or a location's first value.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Step {
    /// Absent for a location's first value.
    pub run: Option<Run>,
    pub location: Option<usize>,
    pub loads: bool,
    pub stores: bool,
    pub order: Option<Order>,
    /// It is a store that another thread's may come just before, which ends its own thread's release sequence.
    pub is_cut_off: bool,
    /// It is a fence, between these earlier and these later accesses.
    pub fence: Option<(Side, Side)>,
}

impl Step {
    pub fn is_access(&self) -> bool {
        self.loads || self.stores
    }

    /// A full fence is on every side, so that such fences keep their order.
    pub fn is_on(&self, side: Side) -> bool {
        let is_kind = match side {
            Side::Loads => self.loads,
            Side::Stores => self.stores,
            Side::All => self.is_access(),
        };
        is_kind || self.fence == Some((Side::All, Side::All))
    }

    pub fn is_sequential(&self) -> bool {
        self.order == Some(Order::SeqCst)
    }

    /// An operation on a lock or a thread. It is a fence only on a processor.
    pub fn is_sync(&self) -> bool {
        self.fence == Some((Side::All, Side::All)) && self.order.is_none()
    }

    pub fn shares_location(&self, other: &Self) -> bool {
        self.location.is_some() && self.location == other.location
    }
}

/// The events of a scenario, and the relations between them. The pairs are of indices into `steps`.
#[derive(Default)]
pub(super) struct Events {
    pub steps: Vec<Step>,
    /// For each, those that follow it in program order.
    pub later: Vec<u128>,
    /// From a start to its thread, and from a thread's end to its join.
    pub links: Vec<(usize, usize)>,
    /// A load and its store.
    pub reads: Vec<(usize, usize)>,
    pub store_order: Vec<(usize, usize)>,
}

fn fences(event: Event) -> Vec<Step> {
    let fence = |before, after, order| Step { fence: Some((before, after)), order, ..Step::default() };
    match event {
        Event::Sync | Event::Join(_) => vec![fence(Side::All, Side::All, None)],
        Event::Fence(Order::SeqCst) | Event::Membar(Side::All, Side::All) => {
            vec![fence(Side::All, Side::All, Some(Order::SeqCst))]
        }
        Event::Membar(before, after) => vec![fence(before, after, None)],
        Event::Fence(order) => {
            let mut steps = Vec::new();
            if order.acquires() {
                steps.push(fence(Side::Loads, Side::All, Some(Order::Acquire)));
            }
            if order.releases() {
                steps.push(fence(Side::All, Side::Stores, Some(Order::Release)));
            }
            steps
        }
        Event::None | Event::Access(_) => Vec::new(),
    }
}

/// Whether a store of another thread, other than an update, may come between this one and an earlier one of its thread.
fn is_cut_off(graph: &Graph, node: usize) -> bool {
    let Some(own) = graph.access(node) else { return false };
    let thread = graph.nodes[node].thread;
    let loops = std::iter::successors(Some(graph.nodes[node].loop_id), |loop_id| Some(graph.loops[*loop_id].parent));
    let has_twins = loops.take_while(|loop_id| *loop_id > 0).any(|loop_id| graph.loops[loop_id].thread != thread);
    (0..graph.nodes.len()).any(|other| {
        let is_store = graph.access(other).is_some_and(|access| {
            access.write.is_some()
                && access.loads.is_none()
                && access.object.zip(own.object).is_none_or(|(a, b)| a == b)
        });
        let is_set_up = || {
            let start = graph.threads[thread].start;
            graph.nodes[other].loop_id == 0 && other < start && graph.ancestors[start][other]
        };
        is_store && if graph.nodes[other].thread == thread { has_twins } else { !is_set_up() }
    })
}

impl Events {
    /// Leaves out the accesses that can't matter, unless they are `wanted`. There are none if there are too many.
    pub fn new(graph: &Graph, scenario: &Scenario, wanted: &[Run]) -> Option<Self> {
        let bytes = |run: Run| Evaluator::new(graph, scenario).place(run).ok().and_then(|place| place.bytes);
        let is_whole = |load: Run, store: &Option<Run>| {
            store.is_none_or(|store| bytes(store).zip(bytes(load)).is_some_and(|(written, read)| written.covers(read)))
        };
        let sources = Vec::from_iter(scenario.sources.iter().filter(|(load, store)| is_whole(**load, store)));
        let locations: IndexSet<Bytes> = sources.iter().filter_map(|(load, _)| bytes(**load)).collect();
        let mut events = Self::default();
        events.steps.extend((0..locations.len()).map(|at| Step {
            location: Some(at),
            stores: true,
            ..Step::default()
        }));
        for &run in scenario.runs.keys() {
            let Some(access) = graph.access(run.node) else {
                events.steps.extend(
                    fences(graph.nodes[run.node].event).into_iter().map(|step| Step { run: Some(run), ..step }),
                );
                continue;
            };
            let loads = access.loads.is_some() || access.write.is_none();
            let stores = access.write.is_some();
            let own = bytes(run);
            let step = Step { run: Some(run), loads, stores, order: access.order, ..Step::default() };
            let count = events.steps.len();
            let is_carried = stores
                && !access.order.is_some_and(Order::releases)
                && sources.iter().any(|source| *source.1 == Some(run));
            let step = Step { is_cut_off: is_carried && is_cut_off(graph, run.node), ..step };
            // A write of several locations is a write of each, in no order.
            let is_at = |location: &Bytes| {
                own == Some(*location)
                    || (!loads && access.order.is_none() && own.is_some_and(|own| own.covers(*location)))
            };
            let places = locations.iter().enumerate().filter(|(_, location)| is_at(location));
            events.steps.extend(places.map(|(at, _)| Step { location: Some(at), ..step }));
            let orders = (loads && stores) || access.order.is_some_and(|order| order != Order::Relaxed);
            if events.steps.len() == count && (orders || wanted.contains(&run)) {
                events.steps.push(step);
            }
        }
        events.drop_repeated_fences(graph, scenario);
        if events.steps.len() > MAX_EVENTS {
            return None;
        }
        let precedes = |a: &Step, b: &Step| {
            a.run.zip(b.run).is_some_and(|(a, b)| scenario.compare(graph, a, b) == Some(std::cmp::Ordering::Less))
        };
        let later =
            |a: &Step| events.steps.iter().zip(0..).fold(0, |set, (b, at)| set | u128::from(precedes(a, b)) << at);
        events.later = events.steps.iter().map(later).collect();
        let starts = scenario.runs.keys().filter(|run| graph.threads[graph.nodes[run.node].thread].start == run.node);
        let starts = starts
            .filter_map(|run| Some((scenario.locate(graph, graph.nodes[run.node].dominator?, run.round).ok()?, *run)));
        let links = starts.chain(scenario.joins.iter().copied());
        events.links = links.filter_map(|(a, b)| events.find(a).zip(events.find(b))).collect();
        let read = |(load, store): &(&Run, &Option<Run>)| {
            let load = events.find(**load)?;
            let is_it = |step: &Step| step.run == **store && step.shares_location(&events.steps[load]);
            Some((load, events.steps.iter().position(is_it)?))
        };
        events.reads = sources.iter().filter_map(read).collect();
        for (a, b) in events.rivals().collect::<Vec<_>>() {
            let runs = events.steps[a].run.zip(events.steps[b].run);
            let is_chosen = runs.is_some_and(|runs| scenario.store_order.contains(&runs))
                && events.is_whole(a)
                && events.is_whole(b);
            if is_chosen || events.steps[a].run.is_none() {
                events.store_order.push((a, b));
            }
        }
        Some(events)
    }

    /// Of two like fences in a row, the second adds nothing.
    fn drop_repeated_fences(&mut self, graph: &Graph, scenario: &Scenario) {
        let is_before = |a: &Step, b: &Step| {
            a.run.zip(b.run).is_some_and(|(a, b)| scenario.compare(graph, a, b) == Some(std::cmp::Ordering::Less))
        };
        let all = std::mem::take(&mut self.steps);
        let repeats = |step: &Step| {
            let earlier = all.iter().filter(|other| is_before(other, step));
            let last = earlier.reduce(|a, b| if is_before(a, b) { b } else { a });
            last.is_some_and(|last| (last.fence, last.order) == (step.fence, step.order))
        };
        self.steps.extend(all.iter().filter(|step| !(step.fence.is_some() && step.is_sequential() && repeats(step))));
    }

    pub fn find(&self, run: Run) -> Option<usize> {
        self.steps.iter().position(|step| step.run == Some(run))
    }

    /// Whether it is the only event of its run.
    pub fn is_whole(&self, step: usize) -> bool {
        self.steps.iter().filter(|other| other.run == self.steps[step].run).count() == 1
    }

    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let count = self.steps.len();
        (0..count).flat_map(move |a| (0..count).map(move |b| (a, b)))
    }

    pub fn precedes(&self, a: usize, b: usize) -> bool {
        self.later[a] >> b & 1 != 0
    }

    pub fn program_order(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        self.pairs().filter(|(a, b)| self.precedes(*a, *b))
    }

    /// Different stores to one location, both ways round.
    pub fn rivals(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        let steps = &self.steps;
        self.pairs()
            .filter(|&(a, b)| a != b && steps[a].stores && steps[b].stores && steps[a].shares_location(&steps[b]))
    }
}
