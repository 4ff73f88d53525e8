//! What a run has done, and the part of it that explains a fault.

use racelens_analysis::Site;
use racelens_analysis::questions::{Made, Swap};
use racelens_ir::Symbol;
use racelens_syntax::Name;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Spot;
use crate::memory::Pointer;

/// A schedule keeps so many steps, apart from those that it can't do without.
const MAX_STEPS: usize = 24;

/// A value, as far as it means something to a reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shown {
    Number(i128),
    Null,
    Hidden,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assumption {
    /// What a call gives, or reads in.
    Result,
    TimeOut,
    Uninitialised(Option<Name>),
    Parameter(Option<Name>),
}

/// `P` is a place in memory. A number is a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deed<P = Spot> {
    Starts(usize),
    /// A library's caller calls the thread's function.
    Enters,
    /// A library's callers get their object from this function.
    Makes(Symbol),
    /// They pass an object that is filled with zeroes.
    MakesBlank(P),
    /// A declared object's operation begins, with the value if it inserts one, and ends.
    Invokes(Option<i128>),
    Responds(Response),
    Joins(usize),
    Locks {
        lock: P,
        shared: bool,
    },
    FailsToLock(P),
    Unlocks(P),
    /// On a condition variable, giving up the lock.
    Waits(P),
    Wakes {
        lock: P,
        notified: bool,
    },
    Notifies(P),
    Takes(P),
    Posts(P),
    Arrives(P),
    Passes(P),
    Reads {
        place: P,
        value: Shown,
        atomic: bool,
        /// It took effect before the thread's earlier accesses, and the place has changed since.
        early: bool,
    },
    Writes {
        place: P,
        value: Shown,
        atomic: bool,
        /// The write that the thread has delayed takes effect.
        late: bool,
    },
    /// A write goes into the thread's buffer.
    Delays {
        place: P,
        value: Shown,
    },
    Frees(P),
    /// A lock, a stream or the like is used, or is set up or torn down.
    Uses(P),
    Changes(P),
    /// A variable's lifetime ends.
    Expires(P),
    Cancels(usize),
    IsCancelled,
    Assumes(Assumption, i128),
    WaitsForLock {
        lock: P,
        holder: usize,
    },
    WaitsForThread(usize),
    Ends,
    /// It does what the fault is about.
    Fails,
}

impl<P> Deed<P> {
    /// The other thread that it names.
    pub(crate) fn other_thread(&self) -> Option<usize> {
        match *self {
            Self::Starts(other) | Self::Joins(other) | Self::Cancels(other) | Self::WaitsForThread(other) => {
                Some(other)
            }
            Self::WaitsForLock { holder, .. } => Some(holder),
            _ => None,
        }
    }

    pub(crate) fn map<Q>(self, convert: impl Fn(P) -> Q, thread: impl Fn(usize) -> usize) -> Deed<Q> {
        match self {
            Self::Starts(child) => Deed::Starts(thread(child)),
            Self::Enters => Deed::Enters,
            Self::Makes(function) => Deed::Makes(function),
            Self::MakesBlank(object) => Deed::MakesBlank(convert(object)),
            Self::Invokes(value) => Deed::Invokes(value),
            Self::Responds(value) => Deed::Responds(value),
            Self::Joins(other) => Deed::Joins(thread(other)),
            Self::Locks { lock, shared } => Deed::Locks { lock: convert(lock), shared },
            Self::FailsToLock(lock) => Deed::FailsToLock(convert(lock)),
            Self::Unlocks(lock) => Deed::Unlocks(convert(lock)),
            Self::Waits(lock) => Deed::Waits(convert(lock)),
            Self::Wakes { lock, notified } => Deed::Wakes { lock: convert(lock), notified },
            Self::Notifies(condition) => Deed::Notifies(convert(condition)),
            Self::Takes(semaphore) => Deed::Takes(convert(semaphore)),
            Self::Posts(semaphore) => Deed::Posts(convert(semaphore)),
            Self::Arrives(barrier) => Deed::Arrives(convert(barrier)),
            Self::Passes(barrier) => Deed::Passes(convert(barrier)),
            Self::Reads { place, value, atomic, early } => Deed::Reads { place: convert(place), value, atomic, early },
            Self::Writes { place, value, atomic, late } => Deed::Writes { place: convert(place), value, atomic, late },
            Self::Delays { place, value } => Deed::Delays { place: convert(place), value },
            Self::Frees(object) => Deed::Frees(convert(object)),
            Self::Uses(object) => Deed::Uses(convert(object)),
            Self::Changes(object) => Deed::Changes(convert(object)),
            Self::Expires(variable) => Deed::Expires(convert(variable)),
            Self::Cancels(other) => Deed::Cancels(thread(other)),
            Self::IsCancelled => Deed::IsCancelled,
            Self::Assumes(what, value) => Deed::Assumes(what, value),
            Self::WaitsForLock { lock, holder } => Deed::WaitsForLock { lock: convert(lock), holder: thread(holder) },
            Self::WaitsForThread(other) => Deed::WaitsForThread(thread(other)),
            Self::Ends => Deed::Ends,
            Self::Fails => Deed::Fails,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step<P = Spot> {
    pub thread: usize,
    /// Absent in code that has no source.
    pub site: Option<Site>,
    pub deed: Deed<P>,
}

/// A real execution that shows a fault, cut down to the steps that matter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Witness {
    /// The function of each thread that takes part, in the order of their starts.
    pub threads: Vec<Symbol>,
    pub steps: Vec<Step>,
    /// How many more steps mattered than there is room for.
    pub omitted: usize,
    /// The memory or the lock that the fault is about.
    pub subject: Option<Spot>,
    /// The threads are made-up callers of a library.
    pub harnessed: bool,
    /// One of the threads had got a pointer from an access that itself races.
    pub follows_race: bool,
    /// Two of its accesses that took effect out of order.
    pub swap: Option<Swap>,
    /// How many accesses of the whole run did.
    pub reorderings: usize,
}

/// A pointer and a size. An `Assumes` has the index of its input in place of a value.
pub(crate) type Event = Step<(Pointer, u64)>;

/// The positions of the events that lead to some last ones, and how many were left out for want of room.
pub(crate) fn slice(trace: &[Event], last: &[usize]) -> (Vec<usize>, usize) {
    let mut kept = causes(trace, last);
    add_critical_sections(trace, &mut kept);
    let mut seen = FxHashSet::default();
    let is_vital = |at: &usize| {
        last.contains(at)
            || matches!(
                trace[*at].deed,
                Deed::Starts(_) | Deed::Enters | Deed::Makes(_) | Deed::MakesBlank(_) | Deed::Assumes(..)
            )
    };
    let all: Vec<usize> = (0..trace.len()).filter(|at| kept[*at]).collect();
    let skipped = all.len().saturating_sub(MAX_STEPS);
    // Of an early step that a loop repeats, only the first is vital.
    let stays = |(rank, at): &(usize, &usize)| {
        *rank >= skipped
            || (is_vital(at)
                && (last.contains(at)
                    || seen.insert((trace[**at].thread, trace[**at].site))
                    || !matches!(trace[**at].deed, Deed::Assumes(..))))
    };
    let mut shown: Vec<usize> = all.iter().enumerate().filter(stays).map(|(_, at)| *at).collect();
    // A start says nothing if all the new thread's steps are left out.
    loop {
        let (count, acting) = (shown.len(), FxHashSet::from_iter(shown.iter().map(|at| trace[*at].thread)));
        shown.retain(|at| !matches!(trace[*at].deed, Deed::Starts(child) if !acting.contains(&child)));
        if shown.len() == count {
            break;
        }
    }
    let omitted = all.len() - shown.len();
    (shown, omitted)
}

/// Walks back from the last events. A thread matters up to its last kept event, and draws in what it learns from others.
fn causes(trace: &[Event], last: &[usize]) -> Vec<bool> {
    let (mut kept, mut matters) = (vec![false; trace.len()], FxHashSet::default());
    // For each place, the reads that still lack their write. And the next write, by a thread that matters.
    let mut readers: FxHashMap<Pointer, Vec<usize>> = FxHashMap::default();
    let mut next_write: FxHashMap<Pointer, usize> = FxHashMap::default();
    let mut awaited: FxHashMap<Pointer, usize> = FxHashMap::default();
    // To explain a value that another thread has written, all writes to its place matter, and the reads that they update.
    let (mut learnt, mut rewritten) = (FxHashSet::default(), FxHashSet::default());
    let explains_values = last.iter().any(|at| trace[*at].deed == Deed::Fails);
    for (at, event) in trace.iter().enumerate().rev() {
        kept[at] = last.contains(&at);
        let own = kept[at] || matters.contains(&event.thread);
        match event.deed {
            Deed::Starts(child) | Deed::Cancels(child) => kept[at] |= matters.contains(&child),
            // The other thread matters only if something is learnt from it.
            Deed::Joins(_) | Deed::Locks { .. } | Deed::Unlocks(_) | Deed::Ends => {}
            Deed::Reads { place: (place, _), early, .. } if own => {
                kept[at] |= early || is_delayed(trace, at, place);
                readers.entry(place).or_default().push(at);
                kept[at] |= rewritten.remove(&(event.thread, place));
                // A value that is out of date by the time it is used is how updates get lost.
                let overtaken = next_write.get(&place).filter(|write| trace[**write].thread != event.thread);
                if let Some(&write) = overtaken.filter(|_| explains_values) {
                    (kept[at], kept[write]) = (true, true);
                    next_write.remove(&place);
                }
            }
            Deed::Writes { place: (place, _), .. } => {
                for read in readers.remove(&place).into_iter().flatten() {
                    // What a thread finds from before its start is no news.
                    let learns = trace[read].thread != event.thread && !starts_later(trace, at, trace[read].thread);
                    if learns {
                        (kept[at], kept[read]) = (true, true);
                        learnt.extend(explains_values.then_some(place));
                    }
                }
                if learnt.contains(&place) {
                    kept[at] = true;
                    rewritten.insert((event.thread, place));
                }
                if own || kept[at] {
                    next_write.insert(place, at);
                }
            }
            Deed::Takes((object, _)) | Deed::Passes((object, _)) if own => {
                let count = if matches!(event.deed, Deed::Takes(_)) { 1 } else { 4 };
                *awaited.entry(object).or_default() += count;
                kept[at] = true;
            }
            Deed::Posts((object, _)) | Deed::Arrives((object, _)) => {
                if let Some(count) = awaited.get_mut(&object).filter(|count| **count > 0) {
                    *count -= 1;
                    kept[at] = true;
                }
            }
            Deed::Makes(_) | Deed::MakesBlank(_) => kept[at] = true,
            Deed::Delays { place: (place, _), .. } => {
                let is_read = |read: &usize| kept[*read] && trace[*read].thread != event.thread;
                kept[at] = readers.get(&place).is_some_and(|reads| reads.iter().any(is_read))
                    || (own && learnt.contains(&place));
            }
            Deed::Reads { .. } | Deed::Frees(_) | Deed::Notifies(_) | Deed::Waits(_) => {}
            Deed::Uses(_) | Deed::Changes(_) | Deed::Expires(_) => {}
            Deed::Wakes { notified, .. } => kept[at] |= own && !notified,
            _ => kept[at] |= own,
        }
        if kept[at] {
            matters.insert(event.thread);
        }
    }
    let mut ends: FxHashMap<usize, usize> = FxHashMap::default();
    ends.extend(trace.iter().enumerate().filter(|(at, _)| kept[*at]).map(|(at, event)| (event.thread, at)));
    for (at, event) in trace.iter().enumerate() {
        kept[at] |= match event.deed {
            Deed::Joins(other) => ends.contains_key(&other) && ends.get(&event.thread) > Some(&at),
            // One thread may get an input, and another test it much later.
            Deed::Assumes(Assumption::Parameter(_), _) => ends.contains_key(&event.thread),
            Deed::Assumes(..) => ends.contains_key(&event.thread) && is_foreign(trace, at),
            _ => false,
        };
    }
    kept
}

/// Whether another thread has a write to a place in its buffer.
fn is_delayed(trace: &[Event], at: usize, place: Pointer) -> bool {
    const MAX_LOOKED: usize = 64;
    let last = trace[..at].iter().rev().take(MAX_LOOKED).find(
        |event| matches!(event.deed, Deed::Delays { place: (own, _), .. } | Deed::Writes { place: (own, _), .. } if own == place),
    );
    last.is_some_and(|last| matches!(last.deed, Deed::Delays { .. }) && last.thread != trace[at].thread)
}

/// Two accesses among some steps that took effect out of order.
pub(crate) fn swap(steps: &[Step], threads: &[Symbol]) -> Option<Swap> {
    let made = |step: &Step| {
        let (place, writes) = match step.deed {
            Deed::Reads { place, .. } => (place, false),
            Deed::Writes { place, late: false, .. } | Deed::Delays { place, .. } => (place, true),
            _ => return None,
        };
        Some((place, Made { site: step.site?, writes, thread: threads[step.thread] }))
    };
    steps.iter().enumerate().find_map(|(at, step)| {
        let (place, own) = made(step)?;
        let other = |other: &Step| made(other).filter(|made| other.thread == step.thread && made.0 != place);
        match step.deed {
            Deed::Delays { .. } => {
                let is_pending =
                    |later: &&Step| !matches!(later.deed, Deed::Writes { late: true, .. }) || later.site != step.site;
                let overtaking = steps[at..]
                    .iter()
                    .take_while(is_pending)
                    .filter(|later| !matches!(later.deed, Deed::Delays { .. }));
                overtaking.into_iter().find_map(other).map(|(_, second)| Swap { first: own, second })
            }
            Deed::Reads { early: true, .. } => {
                steps[..at].iter().rev().find_map(other).map(|(_, first)| Swap { first, second: own })
            }
            _ => None,
        }
    })
}

/// Whether an event belongs to another thread than the one that was running.
fn is_foreign(trace: &[Event], at: usize) -> bool {
    trace[..at].last().is_some_and(|before| before.thread != trace[at].thread)
}

fn starts_later(trace: &[Event], at: usize, thread: usize) -> bool {
    const MAX_LOOKED: usize = 256;
    trace[at..].iter().take(MAX_LOOKED).any(|event| event.deed == Deed::Starts(thread))
}

/// Keeps the taking of each lock that is held at a kept event, and its release if the thread goes on to matter.
fn add_critical_sections(trace: &[Event], kept: &mut [bool]) {
    let mut ends: FxHashMap<usize, usize> = FxHashMap::default();
    ends.extend(trace.iter().enumerate().filter(|(at, _)| kept[*at]).map(|(at, event)| (event.thread, at)));
    let mut held: FxHashMap<usize, Vec<(Pointer, usize)>> = FxHashMap::default();
    let mut released: FxHashMap<Pointer, usize> = FxHashMap::default();
    let mut releases_before = Vec::new();
    for (at, event) in trace.iter().enumerate() {
        let held = held.entry(event.thread).or_default();
        if kept[at] && !matches!(event.deed, Deed::Assumes(..)) {
            held.iter().for_each(|(_, taken)| kept[*taken] = true);
        }
        match event.deed {
            Deed::Locks { lock: (lock, _), .. } | Deed::Wakes { lock: (lock, _), .. } => {
                held.push((lock, at));
                releases_before.extend(released.get(&lock).map(|release| (*release, at)));
            }
            Deed::Unlocks((lock, _)) | Deed::Waits((lock, _)) => {
                let position = held.iter().rposition(|(other, _)| *other == lock);
                if position.is_some_and(|position| kept[held.remove(position).1]) {
                    kept[at] |= ends.get(&event.thread) > Some(&at);
                    released.insert(lock, at);
                }
            }
            _ => {}
        }
    }
    releases_before.into_iter().for_each(|(release, taken)| kept[release] |= kept[taken]);
}

/// How an operation of a declared object ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Response {
    Inserted,
    Removed(i128),
    FoundNothing,
    /// It returns a status that it does not return when it runs alone. A removal has then given up, and an insert may have.
    Other(i128),
}
