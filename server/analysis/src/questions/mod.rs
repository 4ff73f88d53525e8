//! The questions that the first stages raise, and the ledger of their answers.
//!
//! The first stages over-approximate: each access that may race, and each assertion, is a [`Question`]. The provers take
//! turns. Each gets a program and the [`Ledger`] of those before it, and gives its [`Answers`]. None looks at another's
//! work in any other way, and whoever wants to know what is still open asks the ledger.
//!
//! It is sound to stop after any prover, since an answer can only close a question.

mod answer;
mod ledger;
mod raised;

pub use answer::{Answer, Answers, Bound, Made, Swap};
pub use ledger::{Ledger, RaceSites, Settlement};
use racelens_ir::options::Check;

use crate::Site;

/// May an access race at a location?
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Race {
    /// An index into [`Races::contended`](crate::detect::races::Races::contended).
    pub location: usize,
    /// An index into [`Activity::accesses`](crate::locksets::contexts::Activity::accesses).
    pub access: u32,
}

/// Something that the first stages can't rule out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    Race(Race),
    /// Can this assertion fail?
    Assertion(Site),
    /// Can this run-time error happen here?
    Check(Site, Check),
}

/// A stage that may close questions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Prover {
    Values,
    Ordering,
    Coarsen,
    Shape,
    /// The invariants of structs that hold their own lock.
    Monitors,
    Rings,
    /// All the others, on parts of the program.
    Slices,
}

impl Prover {
    /// In the order of their turns, the cheapest first.
    pub const ALL: [Self; 7] =
        [Self::Values, Self::Ordering, Self::Coarsen, Self::Shape, Self::Monitors, Self::Rings, Self::Slices];

    /// As `--without` and the dumps spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Values => "values",
            Self::Ordering => "ordering",
            Self::Coarsen => "coarsen",
            Self::Shape => "shape",
            Self::Monitors => "monitors",
            Self::Rings => "rings",
            Self::Slices => "slices",
        }
    }
}

/// How far to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// The faults of locking, and only the races that there is evidence for. It costs what an edit touches, in a program of any size.
    Suspects,
    /// The stages that raise races and faults of locking. It is what is left when the value analysis fails.
    Locksets,
    /// The stages that keep up with typing.
    Quick,
    /// Also those that work on demand, on what is still open.
    Full,
}

impl Depth {
    pub fn provers(self) -> &'static [Prover] {
        match self {
            Self::Suspects | Self::Locksets => &[],
            Self::Quick => &[Prover::Values],
            Self::Full => &Prover::ALL,
        }
    }
}
