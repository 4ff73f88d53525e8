//! Cycles in the order of locks.
//!
//! An edge is a thread that waits for one thing while it holds another. A thread also holds its own life, which a join waits
//! for. A cycle of edges is a deadlock unless two of them can't be parallel, two hold one outer lock, a reader would wait for a
//! reader, or all go the same way by one comparison.

use fixedbitset::FixedBitSet;
use petgraph::graphmap::DiGraphMap;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::locksets::contexts::{Activity, Aliasing, HeldAtEvent, LockAction, activity};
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
    Lock(PointsToSet, bool),
    /// Of one of these threads.
    Life(FixedBitSet),
}

impl Resource {
    fn blocks(&self, held: &Self) -> bool {
        match (self, held) {
            (Self::Lock(a, reads), Self::Lock(b, is_read)) => !(*reads && *is_read) && a.may_alias(b),
            (Self::Life(a), Self::Life(b)) => !a.is_disjoint(b),
            _ => false,
        }
    }

    fn lock(&self) -> Option<&PointsToSet> {
        if let Self::Lock(targets, _) = self { Some(targets) } else { None }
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
    is_sure: bool,
    rank: Option<Rank>,
    gates: Vec<Gate>,
    threads: &'w FixedBitSet,
    progress: u32,
}

/// One thread's part in a cycle.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wait {
    /// Absent for its own life, and for another thread's.
    pub held: Option<PointsToSet>,
    pub wanted: Option<PointsToSet>,
    /// Where it takes the one, and where it waits for the other.
    pub taken: Option<Site>,
    pub waits: Site,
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
    activity: &'w Activity,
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
    fn new(activity: &'w Activity) -> Self {
        let (mut resources, mut edges) = (IndexSet::default(), IndexMap::<Edge<'w>, Vec<usize>>::default());
        let has_joins = activity
            .lock_events
            .iter()
            .any(|(event, _)| matches!(event.action, LockAction::Join(_)) && !event.held.is_empty());
        let mut fixed = FxHashMap::default();
        for (position, (event, threads)) in activity.lock_events.iter().enumerate() {
            let own = event.held.iter().rposition(|held| held.aliasing > Aliasing::Other);
            let (wanted, released) = match &event.action {
                // That is a double lock, or else a recursive one.
                LockAction::Lock(LockOp::Take(_), _)
                    if event.held.iter().any(|held| held.aliasing == Aliasing::Same && held.is_sure) =>
                {
                    continue;
                }
                LockAction::Lock(LockOp::Take(shared), lock) => (Resource::Lock(lock.clone(), *shared), None),
                LockAction::Lock(LockOp::Wait, lock) => (Resource::Lock(lock.clone(), false), own),
                LockAction::Join(starts) if has_joins => (Resource::Life(activity.threads.joinable(starts)), None),
                _ => continue,
            };
            let held = event
                .held
                .iter()
                .enumerate()
                .filter(|(at, held)| Some(*at) != released && held.aliasing != Aliasing::Same);
            let held = held.map(|(_, held)| held);
            let is_gate = |held: &HeldAtEvent| held.is_sure && !activity.lock_status.is_doubted(&held.targets);
            let gates =
                held.clone().filter(|held| is_gate(held) && (released.is_none() || held.aliasing == Aliasing::Other));
            let gates: Vec<_> = gates
                .filter_map(|held| Some(Gate { lock: held.targets.sole()?, is_for_reading: held.shared }))
                .collect();
            let locks = held.map(|held| {
                let mut is_fixed = |distance| {
                    *fixed
                        .entry((&held.targets, distance))
                        .or_insert_with(|| is_fixed(activity, &held.targets, distance))
                };
                let rank = held.rank.filter(|rank| rank.field.is_none_or(&mut is_fixed));
                (
                    Resource::Lock(held.targets.clone(), held.shared),
                    held.is_sure,
                    rank.map(|rank| Rank { is_strict: false, ..rank }),
                )
            });
            let wanted = resources.insert_full(wanted).0;
            for (held, is_sure, rank) in
                Vec::from_iter(locks.chain(has_joins.then(|| (Resource::Life(threads.clone()), false, None))))
            {
                let held = resources.insert_full(held).0;
                let edge =
                    Edge { held, wanted, is_sure, rank, gates: gates.clone(), threads, progress: event.progress };
                edges.entry(edge).or_default().push(position);
            }
        }
        let parallels = edges.keys().map(|edge| activity.threads.parallel(edge.threads, edge.progress)).collect();
        Self { activity, resources, edges, parallels, onward: FxHashMap::default(), steps: 0 }
    }

    fn edge(&self, index: usize) -> &Edge<'w> {
        self.edges.get_index(index).map(|(edge, _)| edge).expect("it is the index of an edge")
    }

    /// Keeps the edges that are on a cycle of resources. Gives them, each with a number for its group of cycles.
    fn prune(&mut self) -> Vec<(usize, usize)> {
        let (count, mut graph) = (self.resources.len(), DiGraphMap::<usize, ()>::new());
        let [held, wanted]: [IndexSet<usize>; 2] =
            [0, 1].map(|end| self.edges.keys().map(|edge| [edge.held, edge.wanted][end]).collect());
        // A resource is one node as it is held, and another as it is wanted.
        for edge in self.edges.keys() {
            graph.add_edge(edge.held, count + edge.wanted, ());
        }
        for (&wanted, &held) in wanted.iter().flat_map(|wanted| held.iter().map(move |held| (wanted, held))) {
            if self.resources[wanted].blocks(&self.resources[held]) {
                graph.add_edge(count + wanted, held, ());
            }
        }
        let groups = petgraph::algo::kosaraju_scc(&graph).into_iter().enumerate();
        let group: FxHashMap<usize, usize> =
            groups.flat_map(|(group, nodes)| nodes.into_iter().map(move |node| (node, group))).collect();
        let kept = self.edges.keys().enumerate().filter(|(_, edge)| group[&edge.held] == group[&(count + edge.wanted)]);
        let kept: Vec<(usize, usize)> = kept.map(|(index, edge)| (index, group[&edge.held])).collect();
        for &wanted in &wanted {
            let next = kept.iter().filter(|(index, own)| {
                *own == group[&(count + wanted)] && graph.contains_edge(count + wanted, self.edge(*index).held)
            });
            self.onward.insert(wanted, next.map(|(index, _)| *index).collect());
        }
        kept
    }

    fn are_parallel(&self, a: usize, b: usize, likely: bool) -> bool {
        let sees = |own: usize, other: usize| {
            let parallel = &self.parallels[own];
            !(if likely { &parallel.likely } else { &parallel.possible }).is_disjoint(self.edge(other).threads)
        };
        let excludes = |own: &Gate| {
            self.edge(b)
                .gates
                .iter()
                .any(|theirs| own.lock == theirs.lock && !(own.is_for_reading && theirs.is_for_reading))
        };
        (sees(a, b) || sees(b, a)) && !self.edge(a).gates.iter().any(excludes)
    }

    /// Whether there is evidence for an edge: its locks are known, and are not of one kind.
    fn is_clear(&self, index: usize) -> bool {
        let edge = self.edge(index);
        let is_known = |lock: &PointsToSet| {
            lock.len() <= 4
                && !self.activity.lock_status.is_doubted(lock)
                && lock.offset().is_some()
                && lock.iter().all(|target| target.object.ty == lock[0].object.ty)
        };
        let locks = self.resources[edge.held].lock().zip(self.resources[edge.wanted].lock());
        edge.is_sure
            && locks.is_some_and(|(held, wanted)| is_known(held) && is_known(wanted) && !held.may_alias(wanted))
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
                && (!likely || self.is_clear(next))
                && path.iter().all(|own| self.are_parallel(*own, next, likely))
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
        let mut cut = !likely || self.is_clear(edge);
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
        let events = self.edges[index].iter().map(|event| &self.activity.lock_events[*event].0);
        let route = self.activity.route(events.clone().next()?);
        let held = self.resources[edge.held].lock();
        let waits = super::outermost(db, program, &route)?;
        let outer = &route[route.iter().position(|site| *site == waits)?..];
        Some(Wait {
            held: held.cloned(),
            wanted: self.resources[edge.wanted].lock().cloned(),
            taken: held.and_then(|held| super::taking(db, program, outer, held)),
            waits,
            threads: edge.threads.clone(),
            alike: events.filter_map(|event| event.site).collect(),
        })
    }
}

/// Each set of locks with a likely cycle has one, and all that is left of a group of cycles has another.
#[salsa::tracked]
pub fn cycles<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Cycle> {
    let mut search = Search::new(activity(db, program));
    let (kept, mut found, mut done) = (search.prune(), IndexMap::<_, IndexSet<usize>>::default(), FxHashSet::default());
    for likely in [true, false] {
        search.steps = 0;
        for &(edge, group) in &kept {
            db.unwind_if_revision_cancelled();
            if done.contains(&edge) {
                continue;
            }
            let cycle = match search.cycle(edge, likely) {
                Some(cycle) => cycle,
                None if !likely && search.steps >= MAX_STEPS => vec![edge],
                None => continue,
            };
            let mut locks: Vec<_> = cycle
                .iter()
                .filter_map(|edge| search.resources[search.edge(*edge).held].lock())
                .map(|lock| lock.first().copied())
                .collect();
            locks.sort();
            done.extend(cycle.iter().copied());
            found.entry((likely, group, if likely { locks } else { Vec::new() })).or_default().extend(cycle);
        }
    }
    let cycle = |((is_likely, ..), edges): ((bool, _, _), IndexSet<usize>)| Cycle {
        waits: edges.into_iter().filter_map(|edge| search.wait(db, program, edge)).collect(),
        is_likely,
        is_after_fork: false,
    };
    let cycles = found.into_iter().map(cycle).filter(|cycle| !cycle.waits.is_empty());
    cycles.chain(super::forks::orphaned_locks(db, program, search.activity)).collect()
}
