//! The critical sections that a function's own text shows.
//!
//! Tests that go together, and releases through pointers that may lead anywhere, leave locks held on paths that no run takes. A
//! lock that no section of the text accounts for is most likely such a one, and so is no evidence.

use fixedbitset::FixedBitSet;
use racelens_ir::Body;
use racelens_syntax::Span;
use rustc_hash::FxHashMap;

use super::context::Context;
use crate::IndexSet;
use crate::locksets::summary::lock_calls::{LockCall, LockStep};
use crate::locksets::summary::value::{LockKind, LockName};
use crate::memory::PointsToSet;

/// Runs one instruction's calls on the set of the takings that may be in force.
fn apply(open: &mut FixedBitSet, calls: &[LockCall], position: usize) {
    let call = &calls[position];
    if call.step != LockStep::Release {
        return open.insert(position);
    }
    let has_twin = open.ones().any(|take| calls[take].lock == call.lock);
    let is_it =
        |take: &usize| if has_twin { calls[*take].lock == call.lock } else { calls[*take].lock.meets(&call.lock) };
    let Some(last) = open.ones().rfind(is_it) else { return };
    // Takings of one lock on different paths end together. Those of two locks that look alike nest.
    let is_alike = |take: &usize| *take == last || (is_it(take) && calls[*take].pointer == calls[last].pointer);
    for take in Vec::from_iter(open.ones().filter(is_alike)) {
        open.remove(take);
    }
}

/// By the spans of a function's instructions, the locks whose sections they lie in.
pub(super) fn sections(body: &Body, calls: &[LockCall]) -> FxHashMap<Span, Vec<PointsToSet>> {
    let mut sections = FxHashMap::default();
    if calls.is_empty() {
        return sections;
    }
    let positions = FxHashMap::from_iter(calls.iter().enumerate().map(|(position, call)| (call.instr, position)));
    let mut at_start = vec![FixedBitSet::with_capacity(calls.len()); body.blocks.len()];
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        let mut count = 0;
        for (index, block) in body.blocks.iter().enumerate() {
            let mut open = at_start[index].clone();
            for instr in &block.instrs {
                // A lock that is released under a test may seem to be held from then on.
                let is_in_force = |take: &&LockCall| {
                    let mut releases = calls
                        .iter()
                        .filter(|own| own.step == LockStep::Release && own.lock.may_alias(&take.lock))
                        .peekable();
                    (releases.peek().is_none() && take.is_firm())
                        || releases.any(|own| {
                            own.span.last >= instr.span.last || own.span.last < take.span.first && block.repeats
                        })
                };
                let takes = open.ones().map(|take| &calls[take]).filter(is_in_force);
                let locks = IndexSet::from_iter(takes.map(|take| (&take.lock, take.pointer)));
                if !locks.is_empty() {
                    sections.insert(instr.span, locks.into_iter().map(|(lock, _)| lock.clone()).collect());
                }
                if let Some(&position) = positions.get(&count) {
                    apply(&mut open, calls, position);
                }
                count += 1;
            }
            for next in block.jump.successors() {
                has_changed |= !open.is_subset(&at_start[next.index()]);
                at_start[next.index()].union_with(&open);
            }
        }
    }
    sections
}

/// How well the text accounts for a held lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Footing {
    /// The function at hand has come by it outside any section.
    #[default]
    Stray,
    /// A caller has.
    StrayInCaller,
    /// A caller holds it in a section.
    Inherited,
    /// The function at hand has taken it.
    TakenHere,
}

impl Footing {
    /// Of a lock with some targets in a context, at an event that lies in some sections. `is_called_in_section` says that of the
    /// context's callers.
    pub(super) fn of(
        lock: &LockName,
        targets: &PointsToSet,
        context: &Context,
        sections: &[PointsToSet],
        is_called_in_section: bool,
    ) -> Self {
        let is_inherited = context.sync.locks.held.iter().any(|given| given.key.address == lock.address);
        // Only mutexes are taken by calls that the text shows.
        let is_unseen = lock.kind != LockKind::Mutex;
        let is_in_section = sections.iter().any(|own| own.meets(targets));
        match is_inherited {
            false if is_unseen || is_in_section => Self::TakenHere,
            true if is_unseen || is_called_in_section => Self::Inherited,
            true if is_in_section => Self::TakenHere,
            true => Self::StrayInCaller,
            false => Self::Stray,
        }
    }
}
