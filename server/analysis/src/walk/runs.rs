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
use racelens_ir::Symbol;
use racelens_syntax::Span;
use rustc_hash::FxHashMap;

use super::{MOST_CALLEES, Walker};
use crate::pointers;
use crate::summary::lock_calls::{LockStep, lock_calls};
use crate::summary::{Action, Scene};
use crate::threads::Start;

const MOST_BY_TYPE: usize = 6;

/// How a thread gets to a call or an access, within one function.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Plain,
    /// By [code that runs once](super::latches). The first thread has most likely been there before it started the others.
    Latched,
    Guessed,
}

impl Way {
    /// Those of some threads for which it is no guess.
    pub fn passes(self, threads: &FixedBitSet) -> Cow<'_, FixedBitSet> {
        match self {
            Self::Plain => Cow::Borrowed(threads),
            Self::Latched => Cow::Owned(threads.ones().filter(|thread| *thread > 0).collect()),
            Self::Guessed => Cow::default(),
        }
    }
}

/// How many locks a function has taken itself.
pub(super) fn locks(scene: &Scene) -> usize {
    scene.sync.locks.held.iter().filter(|held| held.key.is_lock() && held.status.is_sure()).count()
}

impl Walker<'_> {
    /// For each place between a function's own lock calls where it may hold locks, the most that it does.
    pub(super) fn most_locks(
        &self,
        function: Symbol,
        events: &[&(Scene, Vec<(Span, Action)>)],
    ) -> FxHashMap<Span, usize> {
        let mut most = FxHashMap::default();
        for (count, actions) in
            events.iter().map(|(scene, actions)| (locks(scene), actions)).filter(|event| event.0 > 0)
        {
            let calls = lock_calls(self.db, self.program, function);
            let is_inside = |span: &&Span| {
                let later = calls.iter().filter(|call| call.step == LockStep::Release && call.span.last >= span.last);
                let mut earlier =
                    calls.iter().filter(|call| call.step != LockStep::Release && call.span.last < span.first);
                earlier.any(|take| later.clone().any(|release| release.lock.may_alias(&take.lock)))
            };
            for span in actions.iter().map(|(span, _)| span).filter(is_inside) {
                most.entry(*span).and_modify(|known: &mut usize| *known = count.max(*known)).or_insert(count);
            }
        }
        most
    }

    /// Whether a call has many callees, for no reason but their type.
    pub(super) fn is_by_type(&self, functions: &[Symbol]) -> bool {
        let is_lost = |function| pointers::solution(self.db, self.program).found_by_type.contains(function);
        functions.len() > MOST_BY_TYPE && functions.iter().all(is_lost)
    }

    /// Adds some threads to all the contexts that they get to.
    fn spread(&self, runs: &mut [FixedBitSet], threads: impl Iterator<Item = usize>, follows_guesses: bool) {
        let mut pending = BTreeSet::new();
        for thread in threads {
            let entries = &self.threads[thread].1;
            entries.iter().for_each(|context| runs[*context].insert(thread));
            pending.extend(entries.iter().copied());
        }
        let mut next = 0;
        while let Some(&context) = pending.range(next..).next().or(pending.first()) {
            pending.remove(&context);
            next = context + 1;
            let threads = runs[context].clone();
            for &(callee, way) in &self.calls[context] {
                let threads = if follows_guesses { Way::Plain } else { way }.passes(&threads);
                if !threads.is_subset(&runs[callee]) {
                    runs[callee].union_with(&threads);
                    pending.insert(callee);
                }
            }
        }
    }

    fn no_runs(&self) -> Vec<FixedBitSet> {
        vec![FixedBitSet::with_capacity(self.threads.len()); self.contexts.len()]
    }

    pub(super) fn runs(&self) -> Vec<FixedBitSet> {
        let mut runs = self.no_runs();
        self.spread(&mut runs, 0..self.threads.len(), true);
        runs
    }

    pub(super) fn near_runs(&self) -> Vec<FixedBitSet> {
        let far = &pointers::solution(self.db, self.program).far_callbacks;
        let is_far = |thread: usize| {
            let thread = self.threads[thread].0;
            thread.start == Start::Callback && far.contains(&thread.function)
        };
        let (mut runs, mut seen) = (self.no_runs(), FixedBitSet::with_capacity(self.threads.len()));
        let mut new = Vec::from_iter((0..self.threads.len()).take(1));
        while !new.is_empty() {
            self.spread(&mut runs, new.into_iter(), false);
            let groups =
                self.starts.iter().filter(|start| !runs[start.0].is_clear()).map(|start| &self.groups[start.2]);
            let threads = groups.filter(|group| group.len() <= MOST_CALLEES).flatten().copied();
            new = threads.filter(|thread| !is_far(*thread) && !seen.put(*thread)).collect();
        }
        runs
    }
}
