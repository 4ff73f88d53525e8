//! Chooses what a slice tracks: first what its question is about, and then what that depends on.
//! If all of that is too much, it takes the nearest first, while the slice stays small.

use std::cell::Cell;

use racelens_analysis::memory::MemoryLocation;
use racelens_analysis::{IndexSet, Site};
use racelens_ir::slice::Plan;
use racelens_ir::{BlockId, Program, Symbol};
use racelens_syntax::Db;

use super::closure::{Closure, Impossible};
use super::cone::Cone;
use super::index::{CallIndex, MemoryIndex};
use crate::touches::{Extent, Spot, Touch, is_trackable};
use crate::values::MAX_SMALL_PROGRAM;

/// For one question, in instructions that are looked at.
const MAX_STEPS: usize = 40_000;
/// In instructions and tests that are kept, for a slice that lacks some of what its question depends on.
const MAX_PARTIAL_SIZE: usize = 500;
const MAX_LOCATIONS: usize = 64;

/// What a slice is for.
pub(super) enum Goal {
    /// The blocks that fail them.
    Assertions(Vec<(Symbol, BlockId)>),
    /// The races at a location.
    Races(MemoryLocation),
}

/// Something that a slice could keep too.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Wish {
    Track(Extent),
    /// Whether a function returns, and with what.
    Follow(Symbol),
    Joins,
}

/// The wishes that have been granted.
#[derive(Clone, Default)]
pub(super) struct Choices {
    pub tracked: IndexSet<MemoryLocation>,
    pub followed: IndexSet<Symbol>,
    pub has_joins: bool,
    /// Every wish is to be granted that can be.
    pub is_complete: bool,
}

impl Choices {
    pub fn max_size(&self) -> usize {
        if self.is_complete { MAX_SMALL_PROGRAM } else { MAX_PARTIAL_SIZE }
    }

    /// Whether all the bytes of a location are tracked.
    pub fn covers(&self, own: MemoryLocation) -> bool {
        let contains = |other: &MemoryLocation| {
            let Some((start, at)) = other.offsets.exact().zip(own.offsets.exact()) else { return false };
            other.object == own.object && start <= at && at.abs_diff(start).saturating_add(own.size) <= other.size
        };
        self.tracked.contains(&own) || self.tracked.iter().any(contains)
    }
}

/// A slice, with its size in instructions.
pub(super) struct Cut {
    pub plan: Plan,
    pub size: usize,
}

/// What follows from tracking a location.
pub(super) struct Seeds {
    /// The instructions that the slice has to keep.
    pub spots: Vec<Spot>,
    pub is_lock: bool,
}

/// Cuts the slice for one goal.
pub(super) struct Cutter<'a, 'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub calls: &'a CallIndex,
    pub memory: &'a MemoryIndex,
    pub cone: &'a Cone,
    pub goal: Goal,
    pub sites: &'a [Site],
    pub steps: Cell<usize>,
}

impl Cutter<'_, '_> {
    pub fn spend(&self) {
        self.steps.set(self.steps.get() + 1);
    }

    /// Whether an instruction is at one of the sites that the races in question have.
    fn may_race(&self, spot: Spot) -> bool {
        let body = racelens_ir::body(self.db, self.program, spot.function).filter(|body| !body.synthetic);
        let span = body.map(|body| body.blocks[spot.block.index()].instrs[spot.position].span);
        self.cone.has(spot) && span.is_none_or(|span| self.sites.contains(&Site { function: spot.function, span }))
    }

    pub fn seeds(&self, location: MemoryLocation) -> Result<Seeds, Impossible> {
        let is_asked = matches!(self.goal, Goal::Races(asked) if asked == location);
        let mut seeds = Vec::new();
        let mut is_lock = false;
        if location.object.nameable && self.calls.starts_unknown {
            return Err(Impossible);
        }
        // In a slice, a pointer from outside leads to nothing that is tracked. Outside code has been given no address of that, and
        // does not name it. But a race that the first stages have raised with such a pointer is not for a slice to clear.
        if is_asked
            && self
                .memory
                .touching_from_outside(self.db, self.program, location)
                .into_iter()
                .any(|spot| self.may_race(spot))
        {
            return Err(Impossible);
        }
        for (touch, spots) in self.memory.touching(location) {
            self.steps.set(self.steps.get() + spots.len());
            let mut spots = spots.iter().copied().filter(|spot| self.cone.has(*spot)).peekable();
            if spots.peek().is_none() || (touch == Touch::Read && !is_asked) {
                continue;
            }
            if touch == Touch::Unknown {
                return Err(Impossible);
            }
            is_lock |= matches!(touch, Touch::Lock | Touch::Sync);
            seeds.extend(spots.filter(|_| touch != Touch::Lock));
        }
        Ok(Seeds { spots: seeds, is_lock })
    }

    /// Says whether it is news.
    fn grant(&self, choices: &mut Choices, wish: &Wish) -> Result<bool, Impossible> {
        match wish {
            Wish::Joins => Ok(!std::mem::replace(&mut choices.has_joins, true)),
            Wish::Follow(function) => Ok(choices.followed.insert(*function)),
            Wish::Track(extent) => {
                let known = choices.tracked.len();
                for location in extent.locations() {
                    if !is_trackable(self.db, self.program, location.object) || choices.tracked.len() >= MAX_LOCATIONS {
                        return Err(Impossible);
                    }
                    if !choices.covers(location) {
                        choices.tracked.insert(location);
                    }
                }
                Ok(choices.tracked.len() > known)
            }
        }
    }

    /// Grants all that some choices require. Gives their slice, and what it could keep too.
    fn settle(&self, choices: &mut Choices) -> Result<(Cut, IndexSet<Wish>), Impossible> {
        while self.steps.get() < MAX_STEPS {
            let closure = Closure::new(self, choices)?;
            if closure.required.is_empty() {
                return Ok((Cut { plan: closure.plan(), size: closure.size }, closure.wishes));
            }
            let mut has_grown = false;
            for wish in &closure.required.clone() {
                has_grown |= self.grant(choices, wish)?;
            }
            if !has_grown {
                break;
            }
        }
        Err(Impossible)
    }

    fn least_choices(&self) -> Choices {
        let asked = if let Goal::Races(location) = self.goal { Some(location) } else { None };
        Choices { tracked: asked.into_iter().collect(), ..Choices::default() }
    }

    /// The slice with all that the question depends on and that can be tracked, if that is small. It is so where the rest of the
    /// program has nothing to do with the question.
    pub fn complete(&self) -> Option<Cut> {
        let mut choices = Choices { is_complete: true, ..self.least_choices() };
        loop {
            self.db.unwind_if_revision_cancelled();
            let (cut, wishes) = self.settle(&mut choices).ok()?;
            let mut has_grown = false;
            for wish in &wishes {
                let is_possible = |extent: &Extent| {
                    extent.locations().all(|own| {
                        choices.covers(own)
                            || (is_trackable(self.db, self.program, own.object) && self.seeds(own).is_ok())
                    })
                };
                if !matches!(wish, Wish::Track(extent) if !is_possible(extent)) {
                    has_grown |= self.grant(&mut choices, wish).ok()?;
                }
            }
            if !has_grown {
                return Some(cut);
            }
        }
    }

    /// The slice with as much of that as fits.
    pub fn partial(&self) -> Option<Cut> {
        let mut choices = self.least_choices();
        let (mut best, mut wishes) = self.settle(&mut choices).ok()?;
        let mut next = 0;
        while let Some(wish) = wishes.get_index(next).filter(|_| self.steps.get() < MAX_STEPS) {
            self.db.unwind_if_revision_cancelled();
            next += 1;
            let mut wider = choices.clone();
            if matches!(self.grant(&mut wider, wish), Ok(true))
                && let Ok((cut, more)) = self.settle(&mut wider)
            {
                (best, choices) = (cut, wider);
                wishes.extend(more);
            }
        }
        Some(best)
    }
}
