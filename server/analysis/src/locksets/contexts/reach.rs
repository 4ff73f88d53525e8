//! Which threads run each context, and which of them do so by a way that is no guess.
//!
//! What lies behind a *guess* is compared like all else. It only gives no evidence for a finding. These are guesses:
//!
//! - a call, start or registration that may be of dozens of functions, of any that some caller passes, or of any of a type;
//! - a call within a recursion of dozens, where locks are not followed;
//! - a callback that unknown code would have to search the heap for;
//! - a path that goes round a lock, as in `if (threaded) lock();`.

use std::borrow::Cow;
use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;

use super::graph::ContextBuilder;
use crate::locksets::threads::Start;
use crate::memory;

/// How a thread gets to a call or an access, within one function.
#[derive(Clone, Copy, PartialEq, Eq)]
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
            for &(callee, way) in &self.calls[context] {
                let threads = if follows_guesses { PathKind::Plain } else { way }.passes(&threads);
                if !threads.is_subset(&runs[callee]) {
                    runs[callee].union_with(&threads);
                    pending.insert(callee);
                }
            }
        }
    }

    fn no_runs(&self) -> Vec<FixedBitSet> {
        vec![FixedBitSet::with_capacity(self.out.threads.len()); self.contexts.len()]
    }

    pub(super) fn runs(&self) -> Vec<FixedBitSet> {
        let mut runs = self.no_runs();
        self.spread(&mut runs, 0..self.out.threads.len(), true);
        runs
    }

    pub(super) fn near_runs(&self) -> Vec<FixedBitSet> {
        let is_far = |thread: usize| {
            let thread = self.out.threads[thread].thread;
            thread.start == Start::Callback && self.guesses.is_callback(thread.function)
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
}
