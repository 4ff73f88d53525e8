//! Which threads run each context, and which of them do so by a way that is no guess.
//!
//! What lies behind a *guess* is compared like all else. It only gives no evidence for a finding. These are guesses:
//!
//! - a call, start or registration that may be of dozens of functions, of any that some caller passes, or of any of a type;
//! - a call within a recursion of dozens, where locks are not followed;
//! - a callback that unknown code would have to search the heap for;
//! - a call from outside of a library's function that is not public;
//! - a path that goes round a lock or its release, as in `if (threaded) lock();`.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use fixedbitset::FixedBitSet;

use super::expansion::Manner;
use super::graph::{CallEdge, Caller, ContextBuilder};
use super::life_cycle::Dormant;
use crate::locksets::threads::Start;
use crate::memory;

/// How a thread gets to a call or an access, within one function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum PathKind {
    Plain,
    /// By [code that runs once](super::latches). The first thread has most likely been there before it started the others.
    Latched,
    Guessed,
}

impl PathKind {
    /// Those of some threads for which it is no guess.
    pub fn passes(self, threads: &FixedBitSet) -> Cow<'_, FixedBitSet> {
        match self {
            Self::Plain => Cow::Borrowed(threads),
            Self::Latched => Cow::Owned(threads.ones().filter(|thread| *thread > 0).collect()),
            Self::Guessed => Cow::default(),
        }
    }
}

impl ContextBuilder<'_> {
    /// Adds some threads to all the contexts that they get to.
    fn spread(&self, runs: &mut [FixedBitSet], threads: impl Iterator<Item = usize>, follows_guesses: bool) {
        let mut pending = BTreeSet::new();
        for thread in threads {
            let entries = &self.out.threads[thread].contexts;
            for context in entries.iter() {
                runs[*context].insert(thread);
            }
            pending.extend(entries.iter().copied());
        }
        let mut next = 0;
        while let Some(&context) = pending.range(next..).next().or(pending.first()) {
            pending.remove(&context);
            next = context + 1;
            let threads = runs[context].clone();
            for &CallEdge { callee, manner: &Manner { way, .. } } in &self.calls[context] {
                let threads = if follows_guesses { PathKind::Plain } else { way }.passes(&threads);
                if !threads.is_subset(&runs[callee]) {
                    runs[callee].union_with(&threads);
                    pending.insert(callee);
                }
            }
        }
    }

    fn no_runs(&self) -> Vec<FixedBitSet> {
        vec![FixedBitSet::with_capacity(self.out.threads.len()); self.calls.len()]
    }

    pub(super) fn runs(&self) -> Vec<FixedBitSet> {
        let mut runs = self.no_runs();
        self.spread(&mut runs, 0..self.out.threads.len(), true);
        runs
    }

    pub(super) fn near_runs(&self) -> Vec<FixedBitSet> {
        let internal = &racelens_ir::program::entries(self.db, self.program).internal;
        let guesses = memory::guesses(self.db, self.program);
        let is_far = |thread: usize| {
            let thread = self.out.threads[thread].thread;
            match thread.start {
                Start::Callback => guesses.is_callback(thread.function),
                Start::Exported => internal.contains(&thread.function),
                _ => false,
            }
        };
        let mut runs = self.no_runs();
        let mut seen = FixedBitSet::with_capacity(self.out.threads.len());
        let mut new = Vec::from_iter((0..self.out.threads.len()).take(1));
        while !new.is_empty() {
            self.spread(&mut runs, new.into_iter(), false);
            let groups = self
                .out
                .starts
                .iter()
                .filter(|start| !runs[start.at.context].is_clear())
                .map(|start| &self.out.groups[start.group]);
            let threads = groups.filter(|group| !memory::is_wide(group.len())).flatten().copied();
            new = threads.filter(|thread| !is_far(*thread) && !seen.put(*thread)).collect();
        }
        runs
    }

    fn entries(&self) -> impl Iterator<Item = usize> {
        self.out.threads.values().flat_map(|thread| &thread.contexts).copied()
    }

    /// For each context, what is dormant at all its calls. Those that are guesses count only if it has no other.
    pub(super) fn dormant(&self, near: &[FixedBitSet]) -> Vec<Dormant> {
        let mut known: Vec<Option<Dormant>> = vec![None; self.calls.len()];
        let mut pending = BTreeSet::from_iter(self.entries());
        for &entry in &pending {
            known[entry] = Some(Dormant::default());
        }
        while let Some(context) = pending.pop_first() {
            let on_entry = known[context].unwrap_or_default();
            for &CallEdge { callee, manner: &Manner { way, stage, .. } } in &self.calls[context] {
                let is_guess = way == PathKind::Guessed || near[context].is_clear();
                if is_guess && !near[callee].is_clear() {
                    continue;
                }
                let here = stage.after(on_entry);
                let common = Some(known[callee].map_or(here, |old| old.meet(here)));
                if std::mem::replace(&mut known[callee], common) != common {
                    pending.insert(callee);
                }
            }
        }
        known.into_iter().map(Option::unwrap_or_default).collect()
    }

    /// The contexts that are called, however indirectly, from a section. Calls that are guesses count only where there is no other.
    pub(super) fn in_sections(&self, near: &[FixedBitSet]) -> FixedBitSet {
        let edges = |context: usize| {
            self.calls[context].iter().filter(move |edge| {
                near[edge.callee].is_clear() || (edge.manner.way != PathKind::Guessed && !near[context].is_clear())
            })
        };
        let mut pending =
            Vec::from_iter((0..self.calls.len()).flat_map(edges).filter(|edge| edge.manner.is_in_section));
        let mut seen = FixedBitSet::with_capacity(self.calls.len());
        while let Some(edge) = pending.pop() {
            if !seen.put(edge.callee) {
                pending.extend(edges(edge.callee));
            }
        }
        seen
    }

    /// For each context, its caller on a way from a thread's start with the fewest guesses, then with the least set-up and
    /// tear-down, and then with the fewest calls.
    pub(super) fn best_callers(&self, near: &[FixedBitSet]) -> Vec<Option<Caller>> {
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
        struct Cost {
            guesses: u32,
            dormant: u32,
            calls: u32,
        }
        let mut costs: Vec<Option<Cost>> = vec![None; self.calls.len()];
        let mut callers = vec![None; self.calls.len()];
        let mut pending = BinaryHeap::new();
        for entry in self.entries() {
            let cost = Cost { guesses: near[entry].is_clear().into(), ..Cost::default() };
            costs[entry] = Some(cost);
            pending.push(Reverse((cost, entry)));
        }
        while let Some(Reverse((cost, context))) = pending.pop() {
            if costs[context] != Some(cost) {
                continue;
            }
            for &CallEdge { callee, manner: &Manner { way, site, stage, .. } } in &self.calls[context] {
                let onward = Cost {
                    guesses: cost.guesses + u32::from(way == PathKind::Guessed),
                    dormant: cost.dormant + u32::from(!stage.after(Dormant::default()).is_empty()),
                    calls: cost.calls + 1,
                };
                if costs[callee].is_none_or(|known| onward < known) {
                    costs[callee] = Some(onward);
                    callers[callee] = Some(Caller { context, site });
                    pending.push(Reverse((onward, callee)));
                }
            }
        }
        callers
    }
}
