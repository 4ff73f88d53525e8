//! What one prover says.

use std::collections::BTreeMap;

use racelens_ir::Symbol;
use racelens_ir::options::Check;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Race;
use crate::Site;

/// Why a prover has not tried a question, or has given it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    /// `--without` names the prover.
    LeftOut,
    /// The program is too large for it, or has code that it can't follow.
    Program,
    /// It has used up its budget.
    Steps,
    /// The location has too many accesses, or pointers to it may lead almost anywhere.
    Accesses,
    /// The race is not shown, and so is not worth a slice.
    Hidden,
    /// The program starts no thread.
    NoThreads,
    /// Outside code runs some of the threads.
    OutsideThreads,
    /// The race may come from a lock that keeps nobody out, or from a frame that is abandoned. No prover sees either.
    Unseen,
}

/// One of the two accesses of a [`Swap`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Made {
    pub site: Site,
    pub writes: bool,
    pub thread: Symbol,
}

/// Two accesses of a thread, of which the second may take effect first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Swap {
    pub first: Made,
    pub second: Made,
}

/// What a prover says of one question.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Answer {
    Proved,
    /// No execution gets to the assertion.
    Unreachable,
    /// It is still open, but holds under sequential consistency. These two accesses may be to blame.
    NeedsOrder(Option<Swap>),
    #[default]
    Open,
    Skipped(Bound),
}

impl Answer {
    pub fn closes(self) -> bool {
        matches!(self, Self::Proved | Self::Unreachable)
    }
}

/// All that one prover says. A large program has millions of questions about races, so a prover may answer many at once. The narrowest entry counts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answers {
    /// These are proved.
    pub races: FxHashSet<Race>,
    /// For each access at a site, at any location.
    pub race_sites: BTreeMap<Site, Answer>,
    /// For each access to a location.
    pub race_locations: FxHashMap<usize, Bound>,
    pub other_races: Answer,
    pub assertions: BTreeMap<Site, Answer>,
    pub other_assertions: Answer,
    pub checks: BTreeMap<(Site, Check), Answer>,
}

impl Answers {
    pub fn skipped(bound: Bound) -> Self {
        Self { other_races: Answer::Skipped(bound), other_assertions: Answer::Skipped(bound), ..Self::default() }
    }

    /// `site` is that of the access.
    pub(super) fn of_race(&self, race: Race, site: Site) -> Answer {
        if self.races.contains(&race) {
            return Answer::Proved;
        }
        let of_location = || self.race_locations.get(&race.location).map(|bound| Answer::Skipped(*bound));
        self.race_sites.get(&site).copied().or_else(of_location).unwrap_or(self.other_races)
    }

    pub(super) fn closes_any_race(&self) -> bool {
        !self.races.is_empty() || self.race_sites.values().any(|answer| answer.closes())
    }
}
