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
    pub(super) own_phases: OwnPhases,
    pub handoff: Handoff,
    pub idiom: Idiom,
}

/// The phases that an accessed object itself is in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct OwnPhases {
    /// That of the outermost part which is dormant.
    dormant: Option<Phase>,
    /// A bit for each phase of any part.
    all: u8,
}

impl OwnPhases {
    pub fn new(slot: Slot, dormant: Dormant) -> Self {
        let phases = Subject::around(slot).filter_map(|subject| dormant.any_phase(subject));
        phases.fold(Self::default(), |own, phase| Self {
            dormant: own.dormant.or(phase.is_dormant().then_some(phase)),
            all: own.all | 1 << phase as u8,
        })
    }
}

impl Clues {
    /// Whether the accessed object itself is being set up or torn down.
    pub fn phase(&self) -> Option<Phase> {
        self.own_phases.dormant
    }

    /// Whether the accessed object is in a phase, though that need not be a dormant one.
    pub fn is_in(&self, phase: Phase) -> bool {
        self.own_phases.all & 1 << phase as u8 != 0
    }
}
