//! Runs in which atomics are as weak as C11 allows.
//!
//! Each atomic location keeps its [`stores`](super::stores) in modification order. A load may read any that is not before one
//! which its thread knows of, and a store may go anywhere after that. This is the machine of Kang, Hur, Lahav, Vafeiadis and
//! Dreyer's "A Promising Semantics for Relaxed-Memory Concurrency", with the views read off the vector clocks, and with
//! promises only where the [`hazards`](super::hazards) call for them.
//!
//! Where it is simpler, a run orders less than C11 does: only updates carry a release sequence on. So these runs prove, and
//! confirm nothing.

use std::rc::Rc;

use racelens_ir::{Order, Place};

use super::stores::{Location, Message};
use super::{Machine, Need, Outcome, Stop, Touch};
use crate::clock::Clock;
use crate::inputs::Value;
use crate::memory::{Cell, Content};
use crate::trace::{Deed, Shown};

/// A location that has more stores than this which may still be read is taken to gather them without end.
const MAX_MESSAGES: usize = 32;

/// What `memory_order_seq_cst` gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SeqCst {
    /// No more than acquire and release. Most programs need no more, and have far fewer states so.
    Weakened,
    Total,
}

impl Machine<'_, '_> {
    pub(super) fn is_weak_run(&self) -> bool {
        self.setup.is_weak() && self.threads.len() > 1 && !self.initialising
    }

    fn is_sequenced(&self, order: Order) -> bool {
        order == Order::SeqCst && self.setup.merging.is_some_and(|merging| merging.weak == Some(SeqCst::Total))
    }

    /// To store early rules nothing out, since others may read older values and put their own stores first.
    pub(super) fn stores_at_once(&self, order: Option<Order>) -> bool {
        self.is_weak_run() && order.is_some_and(|order| !self.is_sequenced(order))
    }

    pub(super) fn now(&self) -> u32 {
        self.threads[self.current].clock.get(self.current)
    }

    /// The first store that an access may read, or go after.
    fn earliest(&mut self, touch: Touch, place: &Place, order: Order) -> Outcome<usize> {
        let bytes = (touch.start, touch.size);
        if place.bits.is_some() || self.stores.overlapping(touch.start, touch.size).any(|other| other != bytes) {
            return Err(Stop::Stuck);
        }
        if !self.stores.locations.contains_key(&touch.start) {
            let messages = vec![Message::new(self.get(touch.start, place)?, Clock::default())];
            self.stores.locations.insert(touch.start, Rc::new(Location { size: touch.size, messages, sequenced: 0 }));
        }
        let location = self.stores.location(touch)?;
        let floor = location.floor(&self.threads[self.current].clock);
        Ok(if self.is_sequenced(order) { floor.max(location.sequenced) } else { floor })
    }

    fn pick_of<T: Copy>(&mut self, options: &[T]) -> Outcome<T> {
        match options {
            [] => Err(Stop::Void),
            [only] => Ok(*only),
            _ => Ok(options[self.choose(options.len(), options.len(), 0)?]),
        }
    }

    /// Lets a new store come directly after one, if it can.
    fn make_room_after(&mut self, touch: Touch, position: usize) -> Outcome<()> {
        if self.stores.location(touch)?.messages[position].repeats && self.pick_of(&[false, true])? {
            self.stores.location_mut(touch)?.split(position);
        }
        if self.stores.location(touch)?.has_room_after(position) { Ok(()) } else { Err(Stop::Void) }
    }

    /// The position of the store that a new one follows.
    fn pick_predecessor(&mut self, touch: Touch, earliest: usize) -> Outcome<usize> {
        let location = self.stores.location(touch)?;
        let has_room = |at: &usize| location.has_room_after(*at) || location.messages[*at].repeats;
        self.pick_of(&Vec::from_iter((earliest..location.messages.len()).rev().filter(has_room)))
    }

    /// The position of the store that an access reads.
    pub(super) fn pick_source(&mut self, touch: Touch, place: &Place, order: Order) -> Outcome<usize> {
        let earliest = self.earliest(touch, place, order)?;
        let (current, offers) = (self.current, self.promises_on_offer(touch)?);
        let (messages, is_waiting) = (&self.stores.location(touch)?.messages, self.stores.waiting >> current & 1 != 0);
        let is_of_use = |message: &Message| message.awaited_by >> current & 1 != 0 || message.promised_by.is_some();
        let sources = Vec::from_iter((earliest..messages.len()).filter(|at| !is_waiting || is_of_use(&messages[*at])));
        if is_waiting {
            self.stores.end_wait(current);
        }
        let chosen = self.pick_of(&Vec::from_iter(0..sources.len() + offers.len()))?;
        let Some((thread, value)) = chosen.checked_sub(sources.len()).map(|offer| offers[offer]) else {
            return Ok(sources[chosen]);
        };
        self.stores.waiting |= 1 << thread;
        let floor = self.stores.location(touch)?.floor(&self.threads[thread].clock);
        let before = self.pick_predecessor(touch, earliest.max(floor))?;
        self.make_room_after(touch, before)?;
        let promise = Message::new(value, Clock::default());
        self.stores.location_mut(touch)?.insert_after(before, Message { promised_by: Some(thread), ..promise });
        Ok(before + 1)
    }

    pub(super) fn stored_value(&mut self, touch: Touch, place: &Place, position: usize) -> Outcome<Value> {
        self.cast(self.stores.location(touch)?.messages[position].value, place.ty.scalar())
    }

    pub(super) fn read_from(&mut self, touch: Touch, place: &Place, source: usize, order: Order) -> Outcome<Value> {
        let (current, now) = (self.current, self.now());
        let location = self.stores.location(touch)?;
        let released = location.messages[source].released.clone();
        if self.is_sequenced(order) && source < location.sequenced {
            return Err(Stop::Void);
        }
        if source > location.floor(&self.threads[current].clock) {
            self.stores.location_mut(touch)?.see(source, current, now);
        }
        let thread = self.thread();
        thread.clock.causes.join(&released.causes);
        if order.acquires() {
            thread.clock.join(&released);
            self.note_acquire(Some(touch.start));
        } else {
            thread.unfenced.join(&released);
            self.note_relaxed_load(touch.start);
        }
        if self.is_sequenced(order) {
            self.stores.location_mut(touch)?.sequenced = source;
            self.note_sequenced();
        }
        let deed = Deed::Reads { place: (touch.start, touch.size), value: Shown::Hidden, atomic: true, early: false };
        self.record(Touch { writes: false, ..touch }, touch.size, true, deed)?;
        self.stored_value(touch, place, source)
    }

    pub(super) fn store_weakly(&mut self, touch: Touch, place: &Place, value: Value, order: Order) -> Outcome<()> {
        let earliest = self.earliest(touch, place, order)?;
        let before = self.pick_predecessor(touch, earliest)?;
        self.store_after(touch, before, value, order, false)
    }

    /// The store may be one that the thread has promised.
    pub(super) fn store_after(
        &mut self,
        touch: Touch,
        before: usize,
        value: Value,
        order: Order,
        is_update: bool,
    ) -> Outcome<()> {
        let (current, now, is_sequenced) = (self.current, self.now(), self.is_sequenced(order));
        let next = self.stores.location(touch)?.messages.get(before + 1);
        let is_promised = next.is_some_and(|next| (next.promised_by, next.value) == (Some(current), self.known(value)));
        let keeps_promise = is_promised && self.pick_of(&[true, false])?;
        if !keeps_promise {
            self.make_room_after(touch, before)?;
        }
        let deed = Deed::Writes { place: (touch.start, touch.size), value: Shown::Hidden, atomic: true, late: false };
        self.record(touch, touch.size, true, deed)?;
        if is_sequenced {
            self.note_sequenced();
        }
        let thread = &self.threads[current];
        let mut released = if order.releases() { &thread.clock } else { &thread.fenced }.clone();
        released.causes.join(&thread.clock.causes);
        released.causes.set(current, now);
        self.note_store(touch.start, value, &released);
        let awaited_by = self.stores.waiting;
        let location = self.stores.location_mut(touch)?;
        if is_update {
            released.join(&location.messages[before].released);
        }
        if !keeps_promise {
            location.insert_after(before, Message::new(value, Clock::default()));
        }
        let message = &mut location.messages[before + 1];
        (message.released, message.is_update) = (released, is_update);
        (message.promised_by, message.awaited_by) = (None, awaited_by);
        location.see(before + 1, current, now);
        if is_sequenced {
            location.sequenced = location.sequenced.max(before + 1);
        }
        self.incomplete |= location.messages.len() > MAX_MESSAGES;
        if location.messages[before + 2..].iter().all(|later| later.promised_by.is_some()) {
            let cell = Cell { size: touch.size, content: Content::Value(value) };
            self.memory.objects[touch.start.object].put(touch.start.offset, cell);
        }
        self.had_effect();
        self.tick();
        Ok(())
    }

    /// What a fence does besides its acquire and its release.
    pub(super) fn fence_weakly(&mut self, order: Order) -> Outcome<()> {
        let (current, now) = (self.current, self.now());
        if self.is_sequenced(order) {
            let start = self.memory.pointer(self.threads[current].handle).ok_or(Stop::Stuck)?;
            self.pause(&[Touch { start, size: 1, writes: true }], Need::Nothing)?;
            let thread = &mut self.threads[current];
            thread.clock.join(&thread.unfenced);
            for location in self.stores.locations.values_mut().map(Rc::make_mut) {
                location.sequenced = location.sequenced.max(location.floor(&thread.clock));
                location.see(location.sequenced, current, now);
            }
            self.note_sequenced();
        }
        if order.acquires() {
            self.note_acquire(None);
        }
        Ok(())
    }
}
