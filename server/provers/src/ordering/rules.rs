//! Whether a memory model allows some events, in Datalog.
//!
//! Each rule derives only what holds in every execution with these events, so a cycle refutes them all. The rules for the
//! processors are those of Kusano and Wang's sections 4.2 to 4.4, with the order of the stores to a location made explicit.
//! Their MustNotReadFrom is a cycle here. Those for C11 follow Lahav, Vafeiadis, Kang, Hur and Dreyer's "Repairing Sequential
//! Consistency in C/C++11", but let a load see a store that depends on it, as the standard does.

// The code that ascent generates sets these off.
#![allow(clippy::clone_on_copy, clippy::collapsible_if, clippy::let_unit_value, clippy::unused_unit)]

use ascent::{Lattice, ascent_run};
use racelens_ir::Order;
use racelens_ir::options::MemoryModel;

use super::events::{Events, Step};

/// A set of events, as bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd)]
struct EventSet(u128);

impl EventSet {
    fn has(self, event: usize) -> bool {
        self.0 >> event & 1 != 0
    }

    fn with(self, event: usize) -> Self {
        Self(self.0 | 1 << event)
    }
}

impl Lattice for EventSet {
    fn meet_mut(&mut self, other: Self) -> bool {
        let new = self.0 & other.0;
        std::mem::replace(&mut self.0, new) != new
    }

    fn join_mut(&mut self, other: Self) -> bool {
        let new = self.0 | other.0;
        std::mem::replace(&mut self.0, new) != new
    }
}

/// The orders that hold between some events in every execution that the model allows.
pub(super) struct Orders {
    /// The stores that come before others to their location.
    pub stores: Vec<(usize, usize)>,
    later: Vec<(usize, EventSet)>,
    paired: Vec<(usize, usize)>,
}

impl Orders {
    pub fn is_before(&self, a: usize, b: usize) -> bool {
        self.later.iter().any(|(own, later)| *own == a && later.has(b)) || self.paired.contains(&(a, b))
    }
}

fn has_cycle(later: &[(usize, EventSet)]) -> bool {
    later.iter().any(|(event, later)| later.has(*event))
}

/// Whether two events of a thread stay in order because one of them is a fence, or an atomic access that says so.
fn is_fenced(a: &Step, b: &Step) -> bool {
    a.fence.is_some_and(|(_, after)| b.is_on(after))
        || b.fence.is_some_and(|(before, _)| a.is_on(before))
        || (a.loads && a.order.is_some_and(Order::acquires) && b.is_access())
        || (b.stores && b.order.is_some_and(Order::releases) && a.is_access())
}

/// `forced` are further pairs that keep their order.
pub(super) fn processor(events: &Events, model: MemoryModel, forced: &[(usize, usize)]) -> Option<Orders> {
    let step = |event: &usize| &events.steps[*event];
    let found = ascent_run! {
        relation program_order(usize, usize) = events.program_order().collect();
        relation reads_from(usize, usize) = events.reads.clone();
        relation rivals(usize, usize) = events.rivals().collect();
        relation store_order(usize, usize) = events.store_order.clone();
        relation must_precede(usize, usize) = events.links.iter().chain(forced).copied().collect();
        relation accesses(usize, usize);
        relation no_reorder(usize, usize);
        lattice later(usize, EventSet) = (0..events.steps.len()).map(|event| (event, EventSet::default())).collect();

        accesses(a, b) <-- program_order(a, b), if step(a).is_access() && step(b).is_access();
        no_reorder(a, b) <-- program_order(a, b), if is_fenced(step(a), step(b));
        no_reorder(a, b) <-- accesses(a, b), if step(a).is_sequential() && step(b).is_sequential();
        no_reorder(a, b) <-- if model == MemoryModel::Sc, accesses(a, b);
        no_reorder(a, b) <-- if model == MemoryModel::Tso, accesses(a, b), if step(b).stores;
        no_reorder(a, b) <-- if matches!(model, MemoryModel::Tso | MemoryModel::Pso), accesses(a, b), if step(a).loads;
        // A store and a later load are missing here, since a thread may read its own write early.
        no_reorder(a, b) <-- accesses(a, b), if step(a).shares_location(step(b)) && (step(a).loads || step(b).stores);

        must_precede(a, b) <-- no_reorder(a, b);
        must_precede(a, b) <-- store_order(a, b);
        must_precede(store, load) <-- reads_from(load, store), if !events.precedes(*store, *load);
        must_precede(load, next) <-- reads_from(load, store), store_order(store, next), if load != next;
        later(a, set.with(*b)) <-- must_precede(a, b), later(b, set);

        store_order(a, b) <-- rivals(a, b), later(a, set), if set.has(*b);
        store_order(other, store) <--
            reads_from(load, store), rivals(store, other), later(other, set),
            if set.has(*load) || events.precedes(*other, *load);
    };
    if has_cycle(&found.later) {
        return None;
    }
    Some(Orders { stores: found.store_order, later: found.later, paired: Vec::new() })
}

/// What the rules of C11 take a plain access for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PlainAccesses {
    NonAtomic,
    /// It counts as a relaxed atomic access.
    Relaxed,
}

/// There is no result if C11 forbids the events.
pub(super) fn c11(events: &Events, plain: PlainAccesses) -> Option<Orders> {
    let step = |event: &usize| &events.steps[*event];
    let is_atomic =
        |event: &usize| step(event).run.is_some() && (plain == PlainAccesses::Relaxed || step(event).order.is_some());
    let is_fence =
        |event: &usize, test: fn(Order) -> bool| step(event).fence.is_some() && step(event).order.is_some_and(test);
    let is_full_fence = |event: &usize| step(event).fence.is_some() && step(event).is_sequential();
    let is_apart = |a: &usize, b: &usize| {
        step(a).fence.is_some()
            || step(b).fence.is_some()
            || step(a).location.zip(step(b).location).is_some_and(|(a, b)| a != b)
    };
    let all = || 0..events.steps.len();
    let found = ascent_run! {
        relation program_order(usize, usize) = events.program_order().collect();
        relation reads_from(usize, usize) = events.reads.clone();
        relation store_order(usize, usize) = events.store_order.clone();
        relation synchronises(usize, usize) = events.links.clone();
        lattice later(usize, EventSet) = events.later.iter().map(|later| EventSet(*later)).enumerate().collect();
        relation same_location(usize, usize) =
            all().flat_map(|a| all().map(move |b| (a, b))).filter(|(a, b)| a != b && step(a).shares_location(step(b))).collect();

        // A release, and a store that hands it on.
        relation releases(usize, usize);
        releases(store, store) <-- reads_from(_load, store), if step(store).order.is_some_and(Order::releases);
        releases(head, store) <--
            reads_from(_load, store), if is_atomic(store), program_order(head, store),
            if is_fence(head, Order::releases)
                || (step(head).stores && step(head).shares_location(step(store)) && step(head).order.is_some_and(Order::releases)
                    && !step(store).is_cut_off);
        releases(head, update) <-- releases(head, store), reads_from(update, store), if step(update).stores;
        synchronises(head, load) <-- releases(head, store), reads_from(load, store), if step(load).order.is_some_and(Order::acquires);
        synchronises(head, fence) <--
            releases(head, store), reads_from(load, store), if is_atomic(load),
            program_order(load, fence), if is_fence(fence, Order::acquires);
        later(a, set.with(*b)) <-- synchronises(a, b), later(b, set);
        later(a, *set) <-- program_order(a, b), later(b, set);

        // A processor's partial fences order only some accesses, so they give no happens-before.
        relation kept(usize, usize);
        relation paired(usize, usize);
        kept(a, b) <-- program_order(a, b), if step(a).is_access() && step(b).is_access() && is_fenced(step(a), step(b));
        kept(a, b) <--
            program_order(a, fence), if let Some((before, after)) = step(fence).fence, if !step(fence).is_sync(),
            if step(a).is_access() && step(a).is_on(before), program_order(fence, b), if step(b).is_access() && step(b).is_on(after);
        paired(a, b) <-- reads_from(load, store), if is_atomic(load) && is_atomic(store), kept(a, store), kept(load, b);

        // Coherence.
        relation sees(usize, usize);
        relation stands_for(usize, usize) = all().filter(|event| step(event).stores).map(|store| (store, store)).collect();
        sees(a, b) <-- same_location(a, b), later(a, set), if set.has(*b);
        sees(a, b) <-- paired(a, b), if step(a).shares_location(step(b));
        stands_for(load, store) <-- reads_from(load, store), if !step(load).stores;
        store_order(first, second) <-- sees(a, b), stands_for(a, first), stands_for(b, second), if first != second || step(b).stores;
        store_order(a, c) <-- store_order(a, b), store_order(b, c);
        store_order(store, update) <-- reads_from(update, store), if step(update).stores;
        store_order(update, next) <-- reads_from(update, store), if step(update).stores, store_order(store, next), if next != update;
        store_order(other, store) <-- reads_from(update, store), if step(update).stores, store_order(other, update), if other != store;

        // The single order of what is sequentially consistent.
        relation overwritten(usize, usize);
        relation communicates(usize, usize);
        relation strongly(usize, usize);
        relation leads(usize, usize);
        relation follows(usize, usize);
        relation sequenced(usize, usize);
        lattice sequenced_later(usize, EventSet) = all().map(|event| (event, EventSet::default())).collect();
        overwritten(a, b) <-- store_order(a, b);
        overwritten(load, next) <-- reads_from(load, store), store_order(store, next), if load != next;
        communicates(store, load) <-- reads_from(load, store);
        communicates(a, b) <-- overwritten(a, b);
        communicates(a, load) <-- overwritten(a, store), reads_from(load, store);
        strongly(a, b) <-- overwritten(a, b);
        strongly(a, b) <-- same_location(a, b), later(a, set), if set.has(*b);
        leads(a, a), follows(a, a) <-- for a in all(), if step(&a).is_sequential();
        leads(a, fence) <-- for fence in all(), if is_full_fence(&fence), later(fence, set), for a in all(), if set.has(a);
        follows(a, fence) <-- for fence in all(), if is_full_fence(&fence), later(a, set), if set.has(fence);
        sequenced(first, second) <-- strongly(a, b), leads(a, first), follows(b, second);
        sequenced(first, second) <--
            communicates(a, b), leads(a, first), if is_full_fence(first), follows(b, second), if is_full_fence(second);
        sequenced(a, b) <-- program_order(a, b), if step(a).is_sequential() && step(b).is_sequential();
        sequenced(a, fence) <-- follows(a, fence), if a != fence && is_full_fence(a);
        sequenced(a, b) <--
            program_order(a, next), if step(a).is_sequential() && is_apart(a, next), later(next, set),
            for last in all(), if set.has(last), program_order(last, b), if step(b).is_sequential() && is_apart(&last, b);
        sequenced_later(a, set.with(*b)) <-- sequenced(a, b), sequenced_later(b, set);
    };
    let is_allowed =
        !has_cycle(&found.later) && !has_cycle(&found.sequenced_later) && found.store_order.iter().all(|(a, b)| a != b);
    is_allowed.then_some(Orders { stores: found.store_order, later: found.later, paired: found.paired })
}
