//! The common reasons why an access that lacks its rule's lock is meant to.

use super::data::Member;
use super::sharing::Sharing;
use super::{Protection, Rule};
use crate::locksets::contexts::{Clues, Idiom};
use crate::locksets::summary::Accessor;

/// A read of a field whose lock is not in its struct is blamed only if so many places hold the lock for each that does not.
const HELD_FOR_EACH_READ: usize = 4;

/// An access that breaks an inferred rule, and one that it may race with.
pub(super) struct Pair<'a, 'w> {
    pub rule: &'a Rule,
    pub suspect: &'a Member<'a>,
    pub rival: &'a Member<'a>,
    pub sharing: &'a Sharing<'w>,
}

impl Pair<'_, '_> {
    pub fn is_excused(&self) -> bool {
        self.is_element_handed_over()
            || self.is_awaited_result()
            || self.is_set_once()
            || self.is_cleared_when_unused()
            || self.is_ordered_by_assembly()
            || self.may_change_hands()
    }

    fn clues(&self) -> [Clues; 2] {
        [self.suspect, self.rival].map(|member| member.access.clues)
    }

    /// It reads, and is not waiting for the value to change.
    fn reads_once(&self) -> bool {
        !self.suspect.writes() && self.suspect.access.clues.idiom != Idiom::Poll
    }

    /// The elements of an array often change hands by a count that is under the lock.
    fn is_element_handed_over(&self) -> bool {
        let [own, theirs] = self.clues();
        let is_element = self.rule.datum.offsets.exact().is_none() && self.rule.protection != Protection::Atomic;
        is_element && self.suspect.writes() && own.handoff.may_signal(theirs.handoff)
    }

    /// So does a result that is read after the wait for it.
    fn is_awaited_result(&self) -> bool {
        let [own, theirs] = self.clues();
        self.reads_once() && theirs.handoff.may_signal(own.handoff)
    }

    /// A field that is only read under the lock is mostly set once, before it is shared. A flag, a count or what is waited for is not.
    fn is_set_once(&self) -> bool {
        let [own, theirs] = self.clues();
        let is_message =
            matches!(own.idiom, Idiom::Constant | Idiom::Raise | Idiom::Update) || theirs.idiom == Idiom::Poll;
        !self.rule.is_held_at_write && !is_message && !self.sharing.is_in_entry(self.suspect)
    }

    /// A pointer that is only cleared under the lock is mostly cleared once nobody else uses it.
    fn is_cleared_when_unused(&self) -> bool {
        self.reads_once() && self.rival.access.clues.idiom == Idiom::Clear
    }

    fn is_ordered_by_assembly(&self) -> bool {
        self.rule.protection == Protection::Atomic && self.suspect.access.clues.handoff.is_near_assembly()
    }

    /// A struct with no lock of its own may well belong to one thread at a time. So a read of one says little. Nor does a copy into
    /// one of its buffers, nor a race between a library's users, who may each have their own.
    fn may_change_hands(&self) -> bool {
        let Self { rule, suspect, rival, sharing } = *self;
        let is_exact = suspect.is_exact && suspect.access.targets[0].object.unique;
        if rule.is_own || is_exact || rule.datum.variable().is_some() {
            return false;
        }
        (!suspect.writes() && rule.held < HELD_FOR_EACH_READ * rule.breaches.len())
            || suspect.access.by == Accessor::Bytes
            || [suspect, rival].iter().all(|member| sharing.is_only_outsiders(member))
            || [suspect, rival].iter().any(|member| member.access.isolation.seems_own)
    }
}
