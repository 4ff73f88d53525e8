//! The program as a graph of single accesses, which [`ordering`](crate::ordering) and [`coarsen`](crate::coarsen) work on.
//!
//! [`graph`] says what that is, and `unfolder` builds it from the IR. It proves nothing itself.

pub(crate) mod graph;
mod unfolder;

use std::collections::{BTreeMap, BTreeSet};

use graph::Graph;
use racelens_analysis::locksets::contexts::flow;
use racelens_analysis::locksets::threads::Start;
use racelens_analysis::questions::Bound;
use racelens_analysis::{Site, memory};
use racelens_ir::options::Stage;
use racelens_ir::{Order, Program};
use racelens_syntax::Db;

/// The side of a statement that a fence is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Placement {
    After,
    Before,
}

/// A full fence next to a statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fence {
    pub statement: Site,
    pub placement: Placement,
}

/// Changes to a program that are thought of, but not made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Repair {
    pub fences: Vec<Fence>,
    /// By the site, and whether it is the order for a compare-and-swap that fails.
    pub orders: BTreeMap<(Site, bool), Order>,
}

impl Repair {
    /// The order that the repair gives to the operation at a site, or to a compare-and-swap there that succeeds.
    fn order_at(&self, site: Site) -> Option<Order> {
        self.orders.get(&(site, false)).copied()
    }

    /// The order that the repair gives to a compare-and-swap that fails.
    fn failure_order_at(&self, site: Site) -> Option<Order> {
        self.orders.get(&(site, true)).copied()
    }
}

/// The graph of a program as it would be after a repair.
pub(crate) fn unfolded(db: &dyn Db, program: Program<'_>, repair: &Repair) -> Result<Graph, Bound> {
    if !memory::solution(db, program).starts_threads {
        return Err(Bound::NoThreads);
    }
    // A library's users may write what they can name. A slice that is cut relies on none of that.
    let is_open = |start| start == Start::Callback || (start == Start::Exported && !program.is_cut(db));
    if flow(db, program).threads.threads.iter().any(|thread| is_open(thread.start)) {
        return Err(Bound::OutsideThreads);
    }
    unfolder::unfold(db, program, repair).ok_or(Bound::Program)
}

#[salsa::tracked]
fn shared_unfolding<'db>(db: &'db dyn Db, program: Program<'db>) -> Result<Graph, Bound> {
    unfolded(db, program, &Repair::default())
}

/// The program as a graph of single accesses, for one of the two stages that work on that.
pub(crate) fn unfolding<'db>(db: &'db dyn Db, program: Program<'db>, stage: Stage) -> Result<&'db Graph, Bound> {
    if !program.options(db).runs(stage) {
        return Err(Bound::LeftOut);
    }
    shared_unfolding(db, program).as_ref().map_err(|bound| *bound)
}

/// The pairs of nodes that may race, and of which the first is at a site.
pub(crate) fn conflicts(graph: &Graph, site: Site, closed: &BTreeSet<Site>) -> Option<Vec<Vec<usize>>> {
    let site_of = |node: usize| graph.route(node).next();
    let nodes = || (0..graph.nodes.len()).filter_map(|node| Some((node, graph.access(node)?)));
    let own = Vec::from_iter(nodes().filter(|(node, _)| site_of(*node) == Some(site)));
    let mut pairs = Vec::new();
    for (node, a) in &own {
        for (other, b) in nodes().filter(|(other, _)| site_of(*other).is_none_or(|site| !closed.contains(&site))) {
            let thread = graph.nodes[*node].thread;
            let is_single = graph.nodes[graph.threads[thread].start].loop_id == 0;
            let may_meet = (thread != graph.nodes[other].thread || !is_single) && graph.may_overlap(a, b);
            let conflict = (a.write.is_some() || b.write.is_some()) && (a.order.is_none() || b.order.is_none());
            if may_meet && conflict {
                pairs.push(vec![*node, other]);
            }
        }
    }
    if own.is_empty() { None } else { Some(pairs) }
}
