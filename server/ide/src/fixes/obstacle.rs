//! Why a fix is not offered, or not applied.

use racelens_analysis::behaviour::SideEffects;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Obstacle {
    /// It is a race with `free`, or with the start or the end of a lifetime.
    Lifetime,
    Scattered,
    /// A section would have these effects in it.
    Section(SideEffects),
    HeldWhileWaiting,
    AlreadyHeld,
    Context,
    NotSetUp,
    InvalidExpression,
    NoSpelling,
    Configurations,
    /// A macro or a label is in the way, or tree-sitter-c can't read the code.
    Layout,
    SecondLock,
    Unconfirmed,
    /// The edited program has not lost the finding, or has gained one.
    FailedTrial,
    Untried,
}

pub(super) type Attempt<T> = Result<T, Obstacle>;

/// All that a lock may not newly be held across, with what to call it.
const HAZARDS: [(SideEffects, &str); 9] = [
    (SideEffects::WAITS.union(SideEffects::POLLS), "a wait for another thread"),
    (SideEffects::BLOCKS, "a call that may block"),
    (SideEffects::DESTROYS, "the end of an object's life"),
    (SideEffects::SETS_UP, "the set-up of a lock"),
    (SideEffects::JUMPS, "a call that may not return"),
    (SideEffects::UNKNOWN, "unknown code"),
    (SideEffects::ATOMIC, "an atomic operation"),
    (SideEffects::LOCKS, "other locking"),
    (SideEffects::LOOPS, "a loop that may wait for another thread"),
];

/// Whether a lock may be held round code that has these effects.
pub(super) fn check_section(effects: SideEffects) -> Attempt<()> {
    match HAZARDS.iter().find(|(hazard, _)| hazard.intersects(effects)) {
        Some((hazard, _)) => Err(Obstacle::Section(*hazard)),
        None => Ok(()),
    }
}

impl Obstacle {
    pub fn message(self) -> String {
        let text = match self {
            Self::Section(effects) => {
                let what = HAZARDS.iter().find(|(hazard, _)| hazard.intersects(effects));
                return format!("the lock would be held across {}", what.map_or("an exit", |(_, name)| name));
            }
            Self::Lifetime => {
                "no lock keeps an object alive, so make it before the thread starts and end it after a join"
            }
            Self::Scattered => "its accesses are too many, or go through pointers that may lead almost anywhere",
            Self::HeldWhileWaiting => "a thread may keep the lock while it waits or sleeps",
            Self::AlreadyHeld => "some callers hold the lock already",
            Self::Context => "the access may run where no such lock can be taken, as in a handler or after `fork`",
            Self::NotSetUp => "the lock may not be set up on every way to the access",
            Self::InvalidExpression => "the pointer to the lock may not be valid throughout the section",
            Self::NoSpelling => "the lock can't be named at the access, or is taken only by code that does more",
            Self::Configurations => "the change would not be whole in every branch of an `#if`",
            Self::Layout => "a macro or the shape of a statement leaves no safe place for the change",
            Self::SecondLock => "the object has a lock of its own, which can't be taken here",
            Self::Unconfirmed => "it is not confirmed, and the program has no lock that is meant for it",
            Self::FailedTrial => "the change would leave the finding, or bring a new one",
            Self::Untried => "this run has tried enough fixes, so run `--fix` again",
        };
        text.to_owned()
    }
}
