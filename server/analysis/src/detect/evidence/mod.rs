//! Which races are likely, and not just possible. Nothing here decides whether there is a finding.
//!
//! The accesses are sorted by the [`data`] that a programmer takes them for, however coarse their aliasing. Each datum may have a
//! lock [`rule`](rules), and a live access that breaks it is to blame. That is the idea of Engler and Ashcraft's "RacerX" and of
//! Lochmann and others' "LockDoc". With no rule, the evidence is that the [`sharing`] is plain. Either way an access is blamed
//! only together with a rival that it may race with.

mod data;
mod excuses;
mod homes;
mod judge;
mod lost_locks;
mod rules;
mod sharing;

use racelens_ir::Program;
use racelens_syntax::{Db, Name};

use super::races::races;
use crate::locksets::contexts::{HeldLock, unplaced_activity};
use crate::locksets::lock_classes::LockClass;
use crate::memory::{Holder, Slot};

/// What the accesses to a datum are meant to have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Protection {
    /// With one lock of the class.
    Lock(LockClass, HeldLock),
    /// A lock that the source names, and that no access holds.
    Unseen(Name),
    Atomic,
}

/// The protection that a datum seems meant to have. Set-up and tear-down do not count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub datum: Slot,
    pub protection: Protection,
    /// The source says so.
    pub is_stated: bool,
    /// The lock is in the same struct as the datum, or that points to it.
    pub is_own: bool,
    /// Some access that writes keeps to it.
    is_held_at_write: bool,
    /// How many places keep to it.
    pub held: usize,
    /// One access at each place that does not.
    pub breaches: Vec<u32>,
}

impl Rule {
    pub fn accesses(&self) -> usize {
        self.held + self.breaches.len()
    }

    /// The struct and the lock, if it is the rule of a field whose struct does not have the lock.
    fn borrowed_lock(&self) -> Option<(Holder, LockClass)> {
        let Protection::Lock(class, _) = self.protection else { return None };
        (!self.is_own && !self.is_stated && self.datum.variable().is_none()).then_some((self.datum.holder, class))
    }
}

/// Why a race is likely.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Reason {
    /// It breaks one of the [`Evidence::rules`].
    Breach(usize),
    /// Two threads that run at once surely reach the same bytes.
    Sharing,
    /// Any two threads that make the first call together would race.
    FirstUse,
}

/// Accesses to one datum that likely race. They are indices into [`Activity::accesses`](crate::locksets::contexts::Activity).
#[derive(Debug, PartialEq, Eq)]
pub struct Suspicion {
    pub datum: Slot,
    pub reason: Reason,
    /// An index into [`Races::contended`](super::races::Races), unless the accesses are scattered.
    pub location: Option<usize>,
    pub blamed: Vec<u32>,
    /// Those that they race with, and that are not to blame themselves.
    pub rivals: Vec<u32>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Evidence {
    pub rules: Vec<Rule>,
    pub suspicions: Vec<Suspicion>,
}

#[salsa::tracked]
pub fn evidence<'db>(db: &'db dyn Db, program: Program<'db>) -> Evidence {
    let activity = unplaced_activity(db, program);
    if activity.accesses.is_empty() {
        return Evidence::default();
    }
    let races = races(db, program);
    let data = data::data(activity, races);
    let stated = rules::Stated::new(db, program);
    let mut judge = judge::Judge::new(activity, races, &data, sharing::Sharing::new(db, program, activity));
    let of_data = Vec::from_iter(data.iter().map(|datum| rules::rule(activity, datum, &stated)));
    let handed_on = rules::handed_on(activity, of_data.iter().flatten());
    let mut rules = Vec::new();
    let mut charges = Vec::new();
    for (datum, rule) in data.iter().zip(of_data) {
        db.unwind_if_revision_cancelled();
        let binding = rule.as_ref().filter(|rule| rule.borrowed_lock().is_none_or(|own| !handed_on.contains(&own)));
        charges.extend(judge.charge(datum, binding.map(|rule| (rules.len(), rule))));
        rules.extend(rule);
    }
    lost_locks::excuse(db, program, activity, &rules, &mut charges);
    Evidence { rules, suspicions: homes::suspicions(activity, races, charges) }
}
