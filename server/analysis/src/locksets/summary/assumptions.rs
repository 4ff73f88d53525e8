//! What a member of a recursion takes the effects of the others to be.

use std::hash::{Hash, Hasher};
use std::sync::LazyLock;

use racelens_ir::Symbol;

use super::Effect;
use crate::Shared;

/// An effect as part of a query's key. The order of its sets counts here, since it may show in a summary.
#[derive(Debug, Default)]
pub(super) struct Assumed(pub Effect);

impl PartialEq for Assumed {
    fn eq(&self, Self(theirs): &Self) -> bool {
        let Self(own) = self;
        own == theirs
            && own.links.iter().eq(&theirs.links)
            && own.transfers.iter().eq(&theirs.transfers)
            && own.jumps.iter().flatten().eq(theirs.jumps.iter().flatten())
    }
}

impl Eq for Assumed {}

impl Hash for Assumed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self(effect) = self;
        (effect.footprint, effect.eventful, effect.writes, effect.releases).hash(state);
        (effect.links.as_slice(), effect.transfers.as_slice()).hash(state);
        for exit in effect.exits.states.iter().chain(&effect.unwinds.states) {
            (&exit.sync, &exit.ranges).hash(state);
        }
    }
}

/// The effects of some members, in their order.
pub(super) type Effects = Vec<(Symbol, Shared<Assumed>)>;

/// They are empty for a function that is in no recursion.
#[derive(Clone, Copy, Default)]
pub(super) struct Assumptions<'a> {
    /// In order.
    pub members: &'a [Symbol],
    pub effects: &'a [(Symbol, Shared<Assumed>)],
}

impl<'a> Assumptions<'a> {
    pub fn is_member(self, function: Symbol) -> bool {
        self.members.binary_search(&function).is_ok()
    }

    /// That of a member. One that is not listed has none so far.
    pub fn effect(self, function: Symbol) -> Option<&'a Effect> {
        static NONE: LazyLock<Effect> = LazyLock::new(Effect::default);
        let listed = self.effects.binary_search_by_key(&function, |own| own.0).ok();
        listed.map(|position| &self.effects[position].1.0).or_else(|| self.is_member(function).then(|| &*NONE))
    }
}
