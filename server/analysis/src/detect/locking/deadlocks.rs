//! Cycles in the order of locks.
//!
//! An edge is a thread that waits for one thing while it holds another. A thread also holds its own life, which a join waits
//! for. A cycle of edges is a deadlock unless two of them can't be parallel, two hold one outer lock, a reader would wait for a
//! reader, or all go the same way by one comparison.
//!
//! A cycle is likely if it is one of [classes](crate::locksets::lock_classes), as in Linux's lockdep, or if it takes any two
//! elements of one array in no order.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use petgraph::graphmap::DiGraphMap;
use racelens_ir::Program;
use racelens_syntax::{Db, Id};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::locksets::contexts::{Activity, Aliasing, Flow, HeldAtEvent, LockAction, activity, flow};
use crate::locksets::lock_classes::KnownLock;
use crate::locksets::summary::lock_calls::lock_calls;
use crate::locksets::summary::lock_order::Rank;
use crate::locksets::summary::{AccessKind, LockOp};
use crate::locksets::threads::ParallelThreads;
use crate::memory::{Move, Object, PointsToSet};
use crate::{IndexMap, IndexSet, Site};

/// Once the search has cost this much, every edge on a cycle of locks is taken to be part of a deadlock.
const MAX_STEPS: u64 = 300_000;

/// What a thread may hold or wait for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Resource {
    /// With whether it is for reading.
    Lock(KnownLock, bool),
    /// Of one of these threads.
    Life(FixedBitSet),
}

impl Resource {
    fn blocks(&self, held: &Self, likely: bool) -> bool {
        match (self, held) {
            (Self::Lock(_, true), Self::Lock(_, true)) => false,
            (Self::Lock(a, _), Self::Lock(b, _)) if likely => a.is_like(b),
            (Self::Lock(a, _), Self::Lock(b, _)) => a.targets.may_alias(&b.targets),
            (Self::Life(a), Self::Life(b)) => !a.is_disjoint(b),
            _ => false,
        }
    }

    fn lock(&self) -> Option<&KnownLock> {
        if let Self::Lock(lock, _) = self { Some(lock) } else { None }
    }
}

/// A lock of which there is only one, and that is surely held meanwhile. Two edges with one gate exclude each other.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Gate {
    lock: (Object, i64),
    is_for_reading: bool,
}

/// Some threads wait for one resource while they hold another.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Edge<'w> {
    /// Indices into the resources.
    held: usize,
    wanted: usize,
    /// The lock is surely held in a section that the text shows, and the thread gets here by a way that is no guess.
    is_sure: bool,
    is_between_peers: bool,
    rank: Option<Rank>,
    gates: Vec<Gate>,
    threads: &'w FixedBitSet,
    progress: u32,
}

/// One thread's part in a cycle.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wait {
    /// Absent for its own life, and for another thread's.
    pub held: Option<KnownLock>,
    pub wanted: Option<KnownLock>,
    /// Where it takes the one, and where it waits for the other.
    pub taken: Option<Site>,
    pub waits: Site,
    /// That, and the calls that lead there from its thread's start.
    pub route: Vec<Site>,
    pub threads: FixedBitSet,
    /// The innermost calls of every wait like it.
    pub alike: Vec<Site>,
}

/// Threads that may wait for one another for ever.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cycle {
    pub waits: Vec<Wait>,
    pub is_likely: bool,
    /// The child of a `fork` waits for a thread that it does not have. The threads of each wait are then those holders.
    pub is_after_fork: bool,
}

/// The search for cycles of edges that can all happen at once.
struct Search<'w> {
    flow: &'w Flow,
    resources: IndexSet<Resource>,
    /// With the events of each.
    edges: IndexMap<Edge<'w>, Vec<usize>>,
    parallels: Vec<ParallelThreads>,
    /// For each resource that is wanted, the edges that may hold it and may lead back.
    onward: FxHashMap<usize, Vec<usize>>,
    steps: u64,
}

/// Whether a field that locks are ordered by keeps its value while threads run.
fn is_fixed(activity: &Activity, lock: &PointsToSet, distance: i64) -> bool {
    let field = lock.after([Move::Shift(distance)].into_iter());
    let overlaps = |targets: &PointsToSet, size| {
        let meets = |target: &crate::memory::Target| {
            let (offsets, size) = target.position.extent(size);
            field.iter().any(|own| own.object == target.object && own.position.offsets().overlaps(1, offsets, size))
        };
        targets.iter().any(meets) || ((targets.any_outside() || field.any_outside()) && targets.may_alias(&field))
    };
    activity.accesses.iter().all(|(access, threads)| {
        access.kind != AccessKind::Write
            || activity.threads.is_before_all(threads, access.progress)
            || !overlaps(&access.targets, access.size)
    })
}

impl<'w> Search<'w> {
    fn new(db: &dyn Db, program: Program<'_>, flow: &'w Flow) -> Self {
        let (mut resources, mut edges) = (IndexSet::default(), IndexMap::<Edge<'w>, Vec<usize>>::default());
        let has_joins = flow
            .lock_events
            .iter()
            .any(|(event, _)| matches!(event.action, LockAction::Join(_)) && !event.held.is_empty());
        let mut fixed = FxHashMap::default();
        for (position, (event, threads)) in flow.lock_events.iter().enumerate() {
            let own = event.held.iter().rposition(|held| held.aliasing > Aliasing::Other);
            let is_near = !event.held.is_empty() && flow.near.contains(event.context);
            let route = if is_near { flow.route(event) } else { Vec::new() };
            let wanted_lock = |lock: &PointsToSet| {
                let mut path = event.path;
                if !path.is_telling() {
                    let call = super::outermost(db, program, &route).and_then(|site| {
                        lock_calls(db, program, site.function).iter().find(|call| call.span == site.span)
                    });
                    path.pointer = call.and_then(|call| call.pointer).map(Id::new);
                }
                KnownLock { targets: lock.clone(), path }
            };
            let (wanted, released) = match &event.action {
                // That is a double lock, or else a recursive one.
                LockAction::Lock(LockOp::Take(_), _)
                    if event.held.iter().any(|held| held.aliasing == Aliasing::Same && held.is_sure) =>
                {
                    continue;
                }
                LockAction::Lock(LockOp::Take(shared), lock) => (Resource::Lock(wanted_lock(lock), *shared), None),
                LockAction::Lock(LockOp::Wait, lock) => (Resource::Lock(wanted_lock(lock), false), own),
                LockAction::Join(starts) if has_joins => (Resource::Life(flow.threads.joinable(starts)), None),
                _ => continue,
            };
            let held = event
                .held
                .iter()
                .enumerate()
                .filter(|(at, held)| Some(*at) != released && held.aliasing != Aliasing::Same);
            let held = held.map(|(_, held)| held);
            let is_gate = |held: &HeldAtEvent| held.is_sure && !flow.lock_status.is_doubted(&held.targets);
            let gates =
                held.clone().filter(|held| is_gate(held) && (released.is_none() || held.aliasing == Aliasing::Other));
            let gates: Vec<_> = gates
                .filter_map(|held| Some(Gate { lock: held.targets.sole()?, is_for_reading: held.shared }))
                .collect();
            let locks = held.map(|held| {
                let mut is_fixed = |distance| {
                    *fixed
                        .entry((&held.targets, distance))
                        .or_insert_with(|| is_fixed(activity(db, program), &held.targets, distance))
                };
                let rank = held.rank.filter(|rank| rank.field.is_none_or(&mut is_fixed));
                let lock = KnownLock { targets: held.targets.clone(), path: held.path };
                (Resource::Lock(lock, held.shared), Some(held), rank.map(|rank| Rank { is_strict: false, ..rank }))
            });
            let wanted = resources.insert_full(wanted).0;
            for (held, lock, rank) in
                Vec::from_iter(locks.chain(has_joins.then(|| (Resource::Life(threads.clone()), None, None))))
            {
                let held = resources.insert_full(held).0;
                let is_sure =
                    is_near && lock.is_some_and(|lock| lock.is_sure && super::is_in_section(flow, event, lock));
                let is_between_peers = lock.is_some_and(|lock| lock.is_peer && lock.rank.is_none());
                let edge = Edge {
                    held,
                    wanted,
                    is_sure,
                    is_between_peers,
                    rank,
                    gates: gates.clone(),
                    threads,
                    progress: event.progress,
                };
                edges.entry(edge).or_default().push(position);
            }
        }
        let parallels = edges.keys().map(|edge| flow.threads.parallel(edge.threads, edge.progress)).collect();
        Self { flow, resources, edges, parallels, onward: FxHashMap::default(), steps: 0 }
    }

    fn edge(&self, index: usize) -> &Edge<'w> {
        self.edges.get_index(index).map(|(edge, _)| edge).expect("it is the index of an edge")
    }

    /// Keeps the edges that are on a cycle of resources. Gives them, each with a number for its group of cycles.
    fn prune(&mut self, likely: bool) -> Vec<(usize, usize)> {
        let count = self.resources.len();
        let mut graph = DiGraphMap::<usize, ()>::new();
        let edges = Vec::from_iter((0..self.edges.len()).filter(|edge| !likely || self.is_clear(*edge)));
        let held = IndexSet::from_iter(edges.iter().map(|edge| self.edge(*edge).held));
        let wanted = IndexSet::from_iter(edges.iter().map(|edge| self.edge(*edge).wanted));
        // A resource is one node as it is held, and another as it is wanted.
        for edge in edges.iter().map(|edge| self.edge(*edge)) {
            graph.add_edge(edge.held, count + edge.wanted, ());
        }
        for (&wanted, &held) in wanted.iter().flat_map(|wanted| held.iter().map(move |held| (wanted, held))) {
            if self.resources[wanted].blocks(&self.resources[held], likely) {
                graph.add_edge(count + wanted, held, ());
            }
        }
        let groups = petgraph::algo::kosaraju_scc(&graph).into_iter().enumerate();
        let group: FxHashMap<usize, usize> =
            groups.flat_map(|(group, nodes)| nodes.into_iter().map(move |node| (node, group))).collect();
        let kept = edges
            .iter()
            .map(|index| (*index, self.edge(*index)))
            .filter(|(_, edge)| group[&edge.held] == group[&(count + edge.wanted)]);
        let kept: Vec<(usize, usize)> = kept.map(|(index, edge)| (index, group[&edge.held])).collect();
        for &wanted in &wanted {
            let next = kept.iter().filter(|(index, own)| {
                *own == group[&(count + wanted)] && graph.contains_edge(count + wanted, self.edge(*index).held)
            });
            self.onward.insert(wanted, next.map(|(index, _)| *index).collect());
        }
        kept
    }

    fn are_parallel(&self, a: usize, b: usize) -> bool {
        let sees = |own: usize, other: usize| !self.parallels[own].possible.is_disjoint(self.edge(other).threads);
        let excludes = |own: &Gate| {
            self.edge(b)
                .gates
                .iter()
                .any(|theirs| own.lock == theirs.lock && !(own.is_for_reading && theirs.is_for_reading))
        };
        (sees(a, b) || sees(b, a)) && !self.edge(a).gates.iter().any(excludes)
    }

    /// Whether there is evidence for an edge: its locks are of two classes, or are peers.
    fn is_clear(&self, index: usize) -> bool {
        let edge = self.edge(index);

        let Some((held, wanted)) = self.resources[edge.held].lock().zip(self.resources[edge.wanted].lock()) else {
            return false;
        };
        let is_known = |lock: &KnownLock| lock.is_classed() && !self.flow.lock_status.is_doubted(&lock.targets);
        edge.is_sure && is_known(held) && is_known(wanted) && (edge.is_between_peers || held.is_unlike(wanted))
    }

    /// Makes a path into a cycle of at most some length. `cut` is set if a longer one might exist.
    fn close(&mut self, path: &mut Vec<usize>, most: usize, likely: bool, cut: &mut bool) -> bool {
        let first = self.edge(path[0]).clone();
        let last = self.edge(path[path.len() - 1]).wanted;
        let is_ordered = first.rank.is_some() && path.iter().all(|index| self.edge(*index).rank == first.rank);
        let has_lock = path.iter().any(|index| self.resources[self.edge(*index).held].lock().is_some());
        if path.len() > 1 && has_lock && !is_ordered && self.onward[&last].contains(&path[0]) {
            return true;
        }
        for next in self.onward[&last].clone() {
            self.steps += path.len() as u64;
            // A second use of an edge can be left out of any cycle but one of two.
            let is_new = path.len() == 1 || !path.contains(&next);
            if is_new
                && self.steps < MAX_STEPS
                && (!likely || self.edge(next).is_between_peers == first.is_between_peers)
                && path.iter().all(|own| self.are_parallel(*own, next))
            {
                *cut |= path.len() == most;
                path.push(next);
                if path.len() <= most && self.close(path, most, likely, cut) {
                    return true;
                }
                path.pop();
            }
        }
        false
    }

    /// A shortest cycle through an edge.
    fn cycle(&mut self, edge: usize, likely: bool) -> Option<Vec<usize>> {
        let mut path = vec![edge];
        let mut most = 1;
        let mut cut = true;
        while std::mem::take(&mut cut) {
            most += 1;
            if self.close(&mut path, most, likely, &mut cut) {
                return Some(path);
            }
        }
        None
    }

    fn wait(&self, db: &dyn Db, program: Program<'_>, index: usize) -> Option<Wait> {
        let edge = self.edge(index);
        let events = self.edges[index].iter().map(|event| &self.flow.lock_events[*event].0);
        let route = self.flow.route(events.clone().next()?);
        let held = self.resources[edge.held].lock();
        let waits = super::outermost(db, program, &route)?;
        let outer = &route[route.iter().position(|site| *site == waits)?..];
        Some(Wait {
            held: held.cloned(),
            wanted: self.resources[edge.wanted].lock().cloned(),
            taken: held.and_then(|held| super::taking(db, program, outer, &held.targets)),
            waits,
            route: outer.to_vec(),
            threads: edge.threads.clone(),
            alike: events.filter_map(|event| event.site).collect(),
        })
    }
}

/// The classes of a program's locks, as numbers.
#[derive(Default)]
struct ClassNumbers(Vec<KnownLock>);

impl ClassNumbers {
    fn of(&mut self, lock: &KnownLock) -> usize {
        self.0.iter().position(|known| known.is_like(lock)).unwrap_or_else(|| {
            self.0.push(lock.clone());
            self.0.len() - 1
        })
    }
}

impl Search<'_> {
    /// From their edges, and with those after a `fork`.
    fn cycles(
        &self,
        db: &dyn Db,
        program: Program<'_>,
        likely: Vec<IndexSet<usize>>,
        others: Vec<IndexSet<usize>>,
    ) -> Vec<Cycle> {
        let mut cycles = Vec::new();
        for (all, is_likely) in [(likely, true), (others, false)] {
            for edges in all {
                let waits = Vec::from_iter(edges.into_iter().filter_map(|edge| self.wait(db, program, edge)));
                if !waits.is_empty() {
                    cycles.push(Cycle { waits, is_likely, is_after_fork: false });
                }
            }
        }
        cycles.extend(super::forks::orphaned_locks(db, program, self.flow));
        cycles
    }

    /// The edges of each smallest likely cycle of classes.
    fn likely_cycles(&mut self, db: &dyn Db) -> Vec<IndexSet<usize>> {
        let mut numbers = ClassNumbers::default();
        let mut found = IndexMap::<BTreeSet<usize>, IndexSet<usize>>::default();
        for (edge, _) in self.prune(true) {
            db.unwind_if_revision_cancelled();
            if found.values().any(|known| known.contains(&edge)) {
                continue;
            }
            let Some(cycle) = self.cycle(edge, true) else { continue };
            let held = cycle.iter().filter_map(|edge| self.resources[self.edge(*edge).held].lock());
            found.entry(held.map(|lock| numbers.of(lock)).collect()).or_default().extend(cycle);
        }
        let is_smallest =
            |own: &BTreeSet<usize>| !found.keys().any(|other| other.len() > 1 && other != own && other.is_subset(own));
        found.iter().filter(|(classes, _)| is_smallest(classes)).map(|(_, edges)| edges.clone()).collect()
    }

    /// For each group of cycles, the edges of those that go through any but some edges.
    fn other_cycles(&mut self, db: &dyn Db, mut done: FxHashSet<usize>) -> Vec<IndexSet<usize>> {
        self.steps = 0;
        let mut found = IndexMap::<usize, IndexSet<usize>>::default();
        for (edge, group) in self.prune(false) {
            db.unwind_if_revision_cancelled();
            if done.contains(&edge) {
                continue;
            }
            let cycle = match self.cycle(edge, false) {
                Some(cycle) => cycle,
                None if self.steps >= MAX_STEPS => vec![edge],
                None => continue,
            };
            done.extend(cycle.iter().copied());
            found.entry(group).or_default().extend(cycle);
        }
        found.into_values().collect()
    }
}

/// Each smallest likely cycle of classes has one, and all that is left of a group of cycles has another.
#[salsa::tracked]
pub fn cycles<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Cycle> {
    let mut search = Search::new(db, program, flow(db, program));
    let likely = search.likely_cycles(db);
    let others = search.other_cycles(db, likely.iter().flatten().copied().collect());
    search.cycles(db, program, likely, others)
}

/// The [`cycles`] without the groups that have no evidence, which take most of the time.
#[salsa::tracked]
pub fn likely_cycles<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Cycle> {
    let mut search = Search::new(db, program, flow(db, program));
    let likely = search.likely_cycles(db);
    search.cycles(db, program, likely, Vec::new())
}
