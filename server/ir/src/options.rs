//! What a user chooses about the analysis of a project.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, ValueEnum)]
pub enum MemoryModel {
    #[default]
    C11,
    Sc,
    Tso,
    Pso,
    Rmo,
}

impl MemoryModel {
    /// As prose spells it.
    pub fn title(self) -> &'static str {
        match self {
            Self::C11 => "C11",
            Self::Sc => "sequential consistency",
            Self::Tso => "TSO",
            Self::Pso => "PSO",
            Self::Rmo => "RMO",
        }
    }
}

/// A run-time error that is looked for only on request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, ValueEnum)]
pub enum Check {
    Bounds,
    Overflow,
    Division,
    Null,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Stage {
    Regions,
    Values,
    Relational,
    Monotonic,
    Coarsen,
    Ordering,
    Shape,
    Explore,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Options {
    pub memory_model: MemoryModel,
    /// One bit for each.
    checks: u8,
    left_out: u8,
    /// Points-to sets are widened as early as can be. It is for tests.
    pub widens_early: bool,
    /// Every open question is also put to a slice that is cut down as far as can be. It is for tests.
    pub cuts_always: bool,
}

impl Options {
    pub fn new(memory_model: MemoryModel, checks: &[Check], left_out: &[Stage]) -> Self {
        Self {
            memory_model,
            widens_early: false,
            cuts_always: false,
            checks: checks.iter().fold(0, |bits, check| bits | 1 << *check as u8),
            left_out: left_out.iter().fold(0, |bits, stage| bits | 1 << *stage as u8),
        }
    }

    pub fn checks(self, check: Check) -> bool {
        self.checks & 1 << check as u8 != 0
    }

    pub fn checks_any(self) -> bool {
        self.checks != 0
    }

    pub fn runs(self, stage: Stage) -> bool {
        self.left_out & 1 << stage as u8 == 0
    }
}
