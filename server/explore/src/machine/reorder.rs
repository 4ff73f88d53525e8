//! Runs in which accesses take effect out of order, as far as the memory model lets them.
//!
//! A store may wait in its thread's buffer, where only that thread sees it. A load may give a value that its place has held
//! since the thread last ordered its loads. Each such run is one that the model allows, but not every one is such a run: no
//! store goes ahead of a load, and all threads see the stores in one order. So these runs confirm faults, and prove nothing.

use racelens_analysis::Site;
use racelens_ir::options::MemoryModel;
use racelens_ir::{Op, Order, Side};
use rustc_hash::FxHashMap;

use super::{Machine, Need, Outcome, Touch};
use crate::clock::Clock;
use crate::inputs::Value;
use crate::memory::{Cell, Content, Pointer};
use crate::trace::{Deed, Event, Shown};

const MAX_PENDING: usize = 16;
const MAX_OLD_VALUES: usize = 16;

/// What an atomic store hands on.
#[derive(Clone)]
pub(super) struct Handover {
    pub clock: Clock,
    pub releases: bool,
    /// An update continues the release sequence that it reads from.
    pub continues: bool,
}

#[derive(Clone)]
pub(super) struct Store {
    pub touch: Touch,
    pub value: Value,
    pub shown: Shown,
    pub handover: Option<Handover>,
    pub site: Option<Site>,
}

/// What a place held until some step.
#[derive(Clone)]
struct Old {
    until: u64,
    size: u64,
    value: Value,
    released: Option<Clock>,
}

#[derive(Clone, Default)]
pub(crate) struct Pipeline {
    pending: Vec<Store>,
    /// The thread's next step is to let them take effect.
    pub is_draining: bool,
    /// No later load takes effect before this step, nor before the one for its place.
    floor: u64,
    floors: FxHashMap<Pointer, u64>,
}

#[derive(Clone, Default)]
pub(super) struct Past(FxHashMap<usize, Vec<(u64, Old)>>);

impl Pipeline {
    pub fn starting_at(step: u64) -> Self {
        Self { floor: step, ..Self::default() }
    }
}

impl Past {
    /// For a write that is not of one scalar.
    pub fn forget(&mut self, object: usize) {
        self.0.remove(&object);
    }
}

impl Machine<'_, '_> {
    /// Whether the access that is being made may be moved, as it is now and then.
    fn is_loose(&mut self, order: Option<Order>) -> bool {
        let is_racy = || self.site().is_some_and(|site| self.setup.visible.contains(&site));
        let may = match (self.setup.reorders, order) {
            _ if self.threads.len() == 1 || self.initialising => false,
            (None, _) | (_, Some(Order::SeqCst)) => false,
            (_, order) => order.is_some() || is_racy(),
        };
        let quarters = 1 + self.code.runs % 3;
        may && self.chooser.random.as_mut().is_some_and(|random| random.u32(..4) < quarters)
    }

    /// Waits for its turn to let all pending stores take effect.
    pub(super) fn drain(&mut self) -> Outcome<()> {
        if let Some(first) = self.thread().pipeline.pending.first().map(|store| store.touch) {
            self.thread().pipeline.is_draining = true;
            self.pause(&[first], Need::Nothing)?;
            self.drain_at_once();
        }
        Ok(())
    }

    pub(super) fn drain_at_once(&mut self) {
        self.thread().pipeline.is_draining = false;
        std::mem::take(&mut self.thread().pipeline.pending).into_iter().for_each(|store| self.retire(store));
    }

    /// Lets the oldest pending store take effect, now and then.
    pub(super) fn trickle(&mut self) {
        let is_waiting = !self.threads[self.current].pipeline.pending.is_empty();
        if is_waiting && self.chooser.random.as_mut().is_some_and(|random| random.u8(..16) == 0) {
            let store = self.thread().pipeline.pending.remove(0);
            self.retire(store);
        }
    }

    fn retire(&mut self, store: Store) {
        let Store { touch, shown: value, site, .. } = store;
        let deed =
            Deed::Writes { place: (touch.start, touch.size), value, atomic: store.handover.is_some(), late: true };
        self.trace.push(Event { thread: self.current, site, deed });
        self.commit(store);
    }

    /// To be called before each instruction.
    pub(super) fn keep_order(&mut self, op: &Op) -> Outcome<()> {
        // On the processors that keep loads in order, an update is a full fence.
        let is_free_of_barriers = matches!(self.setup.reorders, Some(MemoryModel::Rmo | MemoryModel::C11));
        let (stores, loads) = match *op {
            Op::Assign(..) | Op::Call { .. } => (false, false),
            Op::Load { ref place, order, .. } => (place.bits.is_some(), order == Some(Order::SeqCst)),
            Op::Store { ref place, order, .. } => {
                let is_in_line = self.setup.reorders == Some(MemoryModel::Tso) && order != Some(Order::SeqCst);
                let is_full = self.thread().pipeline.pending.len() >= MAX_PENDING;
                (place.bits.is_some() || is_full || (order.is_some_and(Order::releases) && !is_in_line), false)
            }
            Op::Fence(order) if self.setup.reorders == Some(MemoryModel::Tso) => (order == Order::SeqCst, false),
            Op::Fence(order) => (order.releases(), order.acquires()),
            Op::Membar(_, Side::Stores) if self.setup.reorders == Some(MemoryModel::Tso) => (false, false),
            Op::Membar(before, after) => (before != Side::Loads, after != Side::Stores),
            Op::Update { order, .. } | Op::CompareSwap { order, .. } if is_free_of_barriers => {
                (order.releases(), order == Order::SeqCst)
            }
            _ => (true, true),
        };
        if stores {
            self.drain()?;
        }
        if loads {
            self.hold_loads();
        }
        Ok(())
    }

    pub(super) fn hold_loads(&mut self) {
        self.threads[self.current].pipeline.floor = self.steps;
    }

    /// Whether a store goes into the buffer.
    pub(super) fn delays(&mut self, touch: Touch, order: Option<Order>) -> bool {
        let is_fifo = self.setup.reorders == Some(MemoryModel::Tso);
        let is_shared = self.memory.objects[touch.start.object].private_to.is_none();
        let pending = &self.threads[self.current].pipeline.pending;
        pending.iter().any(|store| (is_fifo && is_shared) || store.touch.conflicts(&touch)) || self.is_loose(order)
    }

    pub(super) fn delay(&mut self, store: Store) {
        self.thread().pipeline.pending.push(store);
        self.reorderings += 1;
    }

    /// Makes a store visible.
    pub(super) fn commit(&mut self, Store { touch, value, handover, .. }: Store) {
        let Touch { start, size, .. } = touch;
        let mut olds = self.past.0.remove(&start.object).unwrap_or_default();
        if matches!(self.setup.reorders, Some(MemoryModel::Rmo | MemoryModel::C11)) && !self.initialising {
            // Stores that are shown in one go still come one after another.
            self.steps += 1;
            let (from, cell) = self.memory.objects[start.object].at(start.offset);
            let old = match cell.content {
                Content::Value(old) if (from, cell.size) == (start.offset, size) => Some(old),
                Content::Bytes(0) if from + cell.size >= start.offset + size => Some(Value::Int(0)),
                _ => None,
            };
            let is_apart = |(at, other): &(u64, Old)| at + other.size <= start.offset || start.offset + size <= *at;
            olds.retain(|entry| is_apart(entry) || (old.is_some() && (entry.0, entry.1.size) == (start.offset, size)));
            olds.drain(..olds.len().saturating_sub(MAX_OLD_VALUES));
            let released = self.releases.get(&start).map(|release| release.0.clone());
            olds.extend(old.map(|value| (start.offset, Old { until: self.steps, size, value, released })));
            self.threads[self.current].pipeline.floors.insert(start, self.steps);
        }
        self.put(start, Cell { size, content: Content::Value(value) });
        if !olds.is_empty() {
            self.past.0.insert(start.object, olds);
        }
        if let Some(Handover { clock, releases, continues }) = handover {
            let (released, by) = self.releases.entry(start).or_default();
            if !continues && (std::mem::replace(by, self.current) != self.current || releases) {
                *released = Clock::default();
            }
            released.join(&clock);
        }
    }

    /// The thread's own pending store to some bytes.
    pub(super) fn forwarded(&mut self, touch: Touch) -> Option<Value> {
        let store = self.threads[self.current].pipeline.pending.iter().rfind(|store| store.touch.conflicts(&touch))?;
        if (store.touch.start, store.touch.size) == (touch.start, touch.size) {
            return Some(store.value);
        }
        self.drain_at_once();
        None
    }

    /// An update works on the latest value, so the thread's own stores to its place come first.
    pub(super) fn before_update(&mut self, touch: Touch) {
        if self.setup.reorders.is_some() {
            if self.forwarded(touch).is_some() {
                self.drain_at_once();
            }
            self.threads[self.current].pipeline.floors.insert(touch.start, self.steps);
        }
    }

    /// An old value for a load that comes early, and what its store handed on.
    pub(super) fn early(&mut self, touch: Touch, order: Option<Order>) -> Option<(Value, Option<Clock>)> {
        if !matches!(self.setup.reorders, Some(MemoryModel::Rmo | MemoryModel::C11)) {
            return None;
        }
        let (is_loose, now, pipeline) = (self.is_loose(order), self.steps, &mut self.threads[self.current].pipeline);
        let floor = pipeline.floors.insert(touch.start, now).unwrap_or(0).max(pipeline.floor);
        let olds = self.past.0.get(&touch.start.object).filter(|_| is_loose)?.iter();
        let olds = Vec::from_iter(
            olds.filter(|(at, old)| (*at, old.size) == (touch.start.offset, touch.size) && old.until > floor),
        );
        let (_, old) = self.chooser.random.as_mut()?.choice(olds)?;
        pipeline.floors.insert(touch.start, old.until - 1);
        self.reorderings += 1;
        Some((old.value, old.released.clone()))
    }
}
