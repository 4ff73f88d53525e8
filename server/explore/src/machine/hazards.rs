//! The executions that [weak](super::weak) runs would miss by running each store before the loads that read it, and
//! sequentially consistent operations in their total order.
//!
//! A relaxed load may read from a store that is caused by its own thread's later stores. Runs in the usual order show which
//! loads are open to that: they have the load-buffering races of Moiseenko, Kokologiannakis and Vafeiadis's "Model Checking
//! for a Multi-Execution Memory Model". While a thread waits at such a load, others may read those later stores as *promises*,
//! and the run counts if the thread then makes them. A value that no run stores otherwise would come out of thin air.
//!
//! A sequentially consistent operation that is caused by another, but does not happen after it, might also come first in the
//! total order. A run that has one is incomplete.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;

use racelens_ir::Symbol;
use rustc_hash::FxBuildHasher;

use super::stores::Message;
use super::{Machine, Outcome, Status, Stop, Touch};
use crate::Owner;
use crate::clock::Clock;
use crate::inputs::Value;
use crate::memory::Pointer;

/// A hash of a thread's number and its call stack.
type Origin = u64;

/// An operation that other threads may follow, by reading what its thread has stored later, without being ordered after it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Hazard {
    pub thread: usize,
    pub time: u32,
    /// The time of the first store that may overtake it.
    pub overtaken: Option<u32>,
    /// With none, it is a sequentially consistent operation.
    pub load: Option<(Pointer, Origin)>,
}

/// A stored value, in terms that hold in every run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Foreseen {
    Number(i128),
    Address(Symbol, u64),
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Store {
    owner: Owner,
    offset: u64,
    value: Foreseen,
}

/// What a run shows of a relaxed load.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Lesson {
    /// It causes a store to its own place.
    Cyclic(Origin),
    Overtaken(Origin, Store),
}

/// What the runs of a search have learnt about relaxed loads.
#[derive(Clone, Default)]
pub(crate) struct Overtaking {
    lessons: BTreeSet<Lesson>,
    /// The stores that a thread may promise at each load.
    offers: BTreeMap<Origin, Vec<Store>>,
}

impl Overtaking {
    /// Lets later runs make the promises that the lessons call for. Says whether any is new.
    pub fn renew_offers(&mut self) -> bool {
        let mut offers = BTreeMap::<Origin, Vec<Store>>::new();
        for lesson in &self.lessons {
            if let Lesson::Overtaken(origin, store) = *lesson
                && self.lessons.contains(&Lesson::Cyclic(origin))
            {
                offers.entry(origin).or_default().push(store);
            }
        }
        std::mem::replace(&mut self.offers, offers) != self.offers
    }
}

impl Hazard {
    pub fn place(&self) -> Option<Pointer> {
        self.load.map(|load| load.0)
    }

    pub fn is_ordered_before(&self, clock: &Clock) -> bool {
        self.time <= clock.get(self.thread)
    }

    pub fn is_open_at(&self, clock: &Clock) -> bool {
        !self.is_ordered_before(clock) && self.overtaken.is_some_and(|time| time <= clock.causes.get(self.thread))
    }
}

impl Machine<'_, '_> {
    fn origin(&self, thread: usize) -> Origin {
        let frames = self.threads[thread].frames.iter();
        frames.fold(thread as u64, |hash, frame| {
            FxBuildHasher.hash_one((hash, frame.function, frame.block, frame.position))
        })
    }

    /// It replaces the thread's hazard of the same kind, if no store has overtaken that.
    fn add_hazard(&mut self, load: Option<(Pointer, Origin)>) {
        let (thread, time, hazards) = (self.current, self.now(), &mut self.stores.hazards);
        hazards.retain(|old| (old.thread, old.load, old.overtaken) != (thread, load, None));
        hazards.push(Hazard { thread, time, overtaken: None, load });
    }

    pub(super) fn note_relaxed_load(&mut self, place: Pointer) {
        self.add_hazard(Some((place, self.origin(self.current))));
    }

    /// No later store overtakes an acquiring load, and so none overtakes the earlier loads of its `place`. A fence has none.
    pub(super) fn note_acquire(&mut self, place: Option<Pointer>) {
        let is_settled = |hazard: &Hazard| {
            hazard.thread == self.current
                && hazard.overtaken.is_none()
                && hazard.place().is_some_and(|own| place.is_none_or(|place| place == own))
        };
        self.stores.hazards.retain(|hazard| !is_settled(hazard));
    }

    pub(super) fn note_sequenced(&mut self) {
        let clock = &self.threads[self.current].clock;
        self.incomplete |= self.stores.hazards.iter().any(|hazard| hazard.load.is_none() && hazard.is_open_at(clock));
        self.add_hazard(None);
    }

    /// `released` is what the store hands on.
    pub(super) fn note_store(&mut self, place: Pointer, value: Value, released: &Clock) {
        let store =
            Store { owner: self.memory.objects[place.object].owner, offset: place.offset, value: self.foreseen(value) };
        let (now, clock) = (self.now(), &self.threads[self.current].clock);
        for hazard in &mut self.stores.hazards {
            let is_own = hazard.thread == self.current;
            match hazard.load {
                Some((own, origin)) if own == place && hazard.is_open_at(clock) => {
                    self.stores.lessons.insert(Lesson::Cyclic(origin));
                }
                Some((own, origin)) if is_own && own != place && !hazard.is_ordered_before(released) => {
                    hazard.overtaken.get_or_insert(now);
                    self.stores.lessons.insert(Lesson::Overtaken(origin, store));
                }
                None if is_own => _ = hazard.overtaken.get_or_insert(now),
                _ => {}
            }
        }
    }

    fn foreseen(&self, value: Value) -> Foreseen {
        let Value::Int(number) = self.known(value) else { return Foreseen::Unknown };
        let Some(Pointer { object, offset }) = self.memory.pointer(number) else { return Foreseen::Number(number) };
        match self.memory.objects[object].owner {
            Owner::Global(symbol) if self.statics.contains_key(&(symbol, None)) => Foreseen::Address(symbol, offset),
            _ => Foreseen::Unknown,
        }
    }

    /// The values that other threads may promise to store to a place, and have not yet.
    pub(super) fn promises_on_offer(&mut self, touch: Touch) -> Outcome<Vec<(usize, Value)>> {
        let (known, mut offers) = (&self.findings.overtaking, Vec::new());
        let place = (self.memory.objects[touch.start.object].owner, touch.start.offset);
        let may_promise = |thread: &usize| *thread != self.current && self.threads[*thread].status == Status::Ready;
        for thread in (0..self.threads.len()).filter(|_| !known.offers.is_empty()).filter(may_promise) {
            let stores = known.offers.get(&self.origin(thread));
            let here = stores.into_iter().flatten().filter(|store| (store.owner, store.offset) == place);
            offers.extend(here.map(|store| (thread, store.value)));
        }
        let mut values = Vec::new();
        for (thread, value) in offers {
            let value = Value::Int(match value {
                Foreseen::Number(number) => number,
                Foreseen::Address(symbol, offset) => self.static_address(symbol)? + i128::from(offset),
                Foreseen::Unknown => return Err(Stop::Stuck),
            });
            let is_made = |message: &Message| (message.promised_by, message.value) == (Some(thread), value);
            if !self.stores.location(touch)?.messages.iter().any(is_made) {
                values.push((thread, value));
            }
        }
        Ok(values)
    }

    /// To be called after each transition. A run is void once a promise can't be kept.
    pub(super) fn check_promises(&mut self) {
        let mut has_promises = false;
        for location in self.stores.locations.values() {
            for (position, message) in location.messages.iter().enumerate() {
                let Some(thread) = message.promised_by.map(|thread| &self.threads[thread]) else { continue };
                has_promises = true;
                self.is_void |= thread.status != Status::Ready || location.floor(&thread.clock) >= position;
            }
        }
        let known = &mut self.findings.overtaking.lessons;
        self.stores.lessons.retain(|lesson| !known.contains(lesson));
        if !has_promises && !self.is_void {
            known.append(&mut self.stores.lessons);
            self.incomplete |= self.stores.has_fault;
        }
    }
}
