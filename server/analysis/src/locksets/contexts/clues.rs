//! What the code around an access says of it. None of it proves anything: it decides which races are shown.

use racelens_syntax::Id;

use super::life_cycle::{Dormant, Phase, Subject};
use super::{Handoff, Idiom};
use crate::memory::Slot;

/// The evidence on one access.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Clues {
    pub slot: Option<Id<Slot>>,
    /// Its function is given a pointer to a part of a struct or a variable, and only a caller names the whole.
    pub is_named_by_caller: bool,
    /// Its pointer may come from outside, and only the other places that it may lead to name the struct.
    pub is_named_by_targets: bool,
    pub dormant: Dormant,
    pub handoff: Handoff,
    pub idiom: Idiom,
}

impl Clues {
    /// Whether the accessed object itself is being set up or torn down.
    pub fn phase(&self) -> Option<Phase> {
        let slot = self.slot.filter(|_| !self.dormant.is_empty())?;
        Subject::around(*slot).find_map(|subject| self.dormant.phase(subject))
    }

    /// Whether the accessed object is in a phase, though that need not be a dormant one.
    pub fn is_in(&self, phase: Phase) -> bool {
        let slot = self.slot.filter(|_| !self.dormant.is_empty());
        slot.is_some_and(|slot| Subject::around(*slot).any(|subject| self.dormant.any_phase(subject) == Some(phase)))
    }
}
