//! The stores to atomic locations that a [weak](super::weak) run may still read.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::hazards::{Hazard, Lesson};
use super::{Outcome, Stop, Touch};
use crate::clock::{Clock, Times};
use crate::inputs::Value;
use crate::memory::Pointer;

#[derive(Clone)]
pub(super) struct Message {
    pub value: Value,
    /// What an acquiring load of it learns.
    pub released: Clock,
    /// When each thread first wrote or read it.
    pub seen: Times,
    /// It has read the one before it, so nothing can come between them.
    pub is_update: bool,
    /// It stands for any number of equal stores in a row.
    pub repeats: bool,
    /// The thread that has yet to make it.
    pub promised_by: Option<usize>,
    /// As bits, the threads that were [`waiting`](Stores::waiting) when it was stored, and still are.
    pub awaited_by: u128,
}

/// The stores to one location, in modification order. Memory holds the value of the last that has been made.
#[derive(Clone)]
pub(super) struct Location {
    pub size: u64,
    pub messages: Vec<Message>,
    /// No later sequentially consistent operation goes back beyond this one.
    pub sequenced: usize,
}

#[derive(Clone, Default)]
pub(super) struct Stores {
    pub locations: BTreeMap<Pointer, Rc<Location>>,
    pub hazards: Vec<Hazard>,
    /// As bits, the threads that have promised a store at the load that they are at. That is of use only if the load reads a later store.
    pub waiting: u128,
    /// These count only once the promises are kept.
    pub lessons: BTreeSet<Lesson>,
    pub has_fault: bool,
}

impl Message {
    pub fn new(value: Value, released: Clock) -> Self {
        Self {
            value,
            released,
            seen: Times::default(),
            is_update: false,
            repeats: false,
            promised_by: None,
            awaited_by: 0,
        }
    }
}

impl Location {
    /// The position of the last store that is known at a clock.
    pub fn floor(&self, clock: &Clock) -> usize {
        let is_known = |message: &Message| message.seen.iter().any(|(thread, time)| time <= clock.get(thread));
        self.messages.iter().rposition(is_known).unwrap_or(0)
    }

    pub fn has_room_after(&self, position: usize) -> bool {
        self.messages.get(position + 1).is_none_or(|next| !next.is_update)
    }

    pub fn see(&mut self, position: usize, thread: usize, time: u32) {
        let seen = &mut self.messages[position].seen;
        if !(1..=time).contains(&seen.get(thread)) {
            seen.set(thread, time);
        }
    }

    pub fn insert_after(&mut self, position: usize, message: Message) {
        self.messages.insert(position + 1, message);
        self.sequenced += usize::from(self.sequenced > position);
    }

    /// Makes two of a message that repeats, so that another store can come between them.
    pub fn split(&mut self, position: usize) {
        let Message { value, ref released, awaited_by, .. } = self.messages[position];
        self.insert_after(position, Message { repeats: true, awaited_by, ..Message::new(value, released.clone()) });
    }

    /// Forgets the stores before one.
    pub fn start_at(&mut self, first: usize) {
        self.messages.drain(..first);
        self.messages[0].is_update = false;
        self.sequenced = self.sequenced.saturating_sub(first);
    }

    /// Makes one of a message and the one before it, which has the same value. It orders no more than either.
    pub fn merge(&mut self, position: usize) {
        let later = self.messages.remove(position);
        later.seen.iter().for_each(|(thread, time)| self.see(position - 1, thread, time));
        let earlier = &mut self.messages[position - 1];
        earlier.repeats |= later.repeats || !later.is_update;
        earlier.awaited_by |= later.awaited_by;
        earlier.released.weaken(&later.released);
        self.sequenced -= usize::from(self.sequenced >= position);
    }
}

impl Stores {
    pub fn location(&self, touch: Touch) -> Outcome<&Location> {
        self.locations.get(&touch.start).map(Rc::as_ref).ok_or(Stop::Stuck)
    }

    pub fn location_mut(&mut self, touch: Touch) -> Outcome<&mut Location> {
        self.locations.get_mut(&touch.start).map(Rc::make_mut).ok_or(Stop::Stuck)
    }

    /// Each by its start and its size.
    pub fn overlapping(&self, at: Pointer, size: u64) -> impl Iterator<Item = (Pointer, u64)> {
        let object = self.locations.range(Pointer { offset: 0, ..at }..Pointer { offset: at.offset + size, ..at });
        object
            .map(|(start, location)| (*start, location.size))
            .filter(move |(start, size)| start.offset + size > at.offset)
    }

    /// For a plain write. Unless it races, each atomic access to its bytes is ordered before or after it.
    pub fn overwrite(&mut self, at: Pointer, size: u64) {
        if !self.locations.is_empty() {
            for (start, _) in Vec::from_iter(self.overlapping(at, size)) {
                self.locations.remove(&start);
            }
        }
    }

    pub fn end_wait(&mut self, thread: usize) {
        self.waiting &= !(1 << thread);
        for location in self.locations.values_mut() {
            if location.messages.iter().any(|message| message.awaited_by >> thread & 1 != 0) {
                Rc::make_mut(location).messages.iter_mut().for_each(|message| message.awaited_by &= !(1 << thread));
            }
        }
    }

    pub fn has_promises(&self) -> bool {
        self.locations.values().flat_map(|location| &location.messages).any(|message| message.promised_by.is_some())
    }
}
