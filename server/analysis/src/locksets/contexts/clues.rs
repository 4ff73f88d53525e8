//! What the code around an access says of it. None of it proves anything: it decides which races are shown.

use racelens_syntax::Id;

use super::Handoff;
use super::life_cycle::{Dormant, Phase, Subject};
use crate::memory::Slot;

/// A way of writing an access that shows that threads are expected to meet there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Idiom {
    #[default]
    None,
    /// It is in [code that runs only the first time](super::latches).
    Lazy,
    /// It sets a field that has just been found to be zero, and its function takes a lock only afterwards.
    TestAndSet,
    /// Its index is [the same for any thread](super::sweeps).
    Sweep,
}

/// The evidence on one access.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Clues {
    pub slot: Option<Id<Slot>>,
    /// Its function is given a pointer to a part of a struct or a variable, and only a caller names the whole.
    pub is_named_by_caller: bool,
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
}
