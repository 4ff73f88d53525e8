//! What a program's threads do to locks and to one another, with the places in its functions. It needs no comparison of accesses.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::graph::{Caller, graph};
use super::lock_use::lock_status;
use super::outline::place;
use super::thread_graph::threads;
use super::{LockEvent, LockStatus};
use crate::Site;
use crate::locksets::lock_classes::LockPlace;
use crate::locksets::threads::ThreadGraph;

/// For each context, its caller on the most plausible way there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Callers(Arc<[Option<Caller>]>);

impl Callers {
    /// The calls that lead to a context, the innermost first.
    pub fn calls_to(&self, context: usize) -> impl Iterator<Item = Site> {
        std::iter::successors(self.0[context], |call| self.0[call.context]).filter_map(|call| call.site)
    }
}

/// The threads of a program, and every event on a lock.
#[derive(Debug)]
pub struct Flow {
    pub threads: Arc<ThreadGraph>,
    /// With the threads that do it.
    pub lock_events: Vec<(LockEvent, FixedBitSet)>,
    pub lock_status: LockStatus,
    /// Some thread changes which signals it blocks.
    pub masks_signals: bool,
    /// The contexts that some thread gets to by a way that is no guess.
    pub(crate) near: FixedBitSet,
    /// The contexts that are called from a [section](super::sections).
    pub(crate) in_sections: FixedBitSet,
    pub(super) callers: Callers,
    /// For a function that has events, the locks that every call of it holds.
    pub expected: FxHashMap<Symbol, Vec<LockPlace>>,
}

impl Flow {
    /// The site of an event, and then the calls that lead to it on one way there.
    pub fn route(&self, event: &LockEvent) -> Vec<Site> {
        event.site.into_iter().chain(self.callers.calls_to(event.context)).collect()
    }
}

#[salsa::tracked(no_eq)]
pub fn flow<'db>(db: &'db dyn Db, program: Program<'db>) -> Flow {
    let (graph, lock_status) = (graph(db, program), lock_status(db, program));
    let checked = |event: &LockEvent| Some((lock_status.checked(event)?, graph.all[event.context].threads.clone()));
    let mut lock_events = Vec::from_iter(graph.lock_events.iter().filter_map(checked));
    let mut threads = ThreadGraph::clone(&threads(db, program).graph);
    let mut callers = graph.callers.clone();
    let sites = lock_events.iter_mut().flat_map(|(event, _)| &mut event.site);
    let sites = sites
        .chain(threads.threads.iter_mut().flat_map(|thread| &mut thread.site))
        .chain(callers.iter_mut().flatten().flat_map(|call| &mut call.site));
    place(db, program, sites);
    Flow {
        threads: Arc::new(threads),
        lock_events,
        lock_status: lock_status.clone(),
        masks_signals: graph.masks_signals,
        near: (0..graph.all.len()).filter(|context| !graph.all[*context].near.is_clear()).collect(),
        in_sections: (0..graph.all.len()).filter(|context| graph.all[*context].is_in_section).collect(),
        callers: Callers(callers.into()),
        expected: graph.expected.clone(),
    }
}
