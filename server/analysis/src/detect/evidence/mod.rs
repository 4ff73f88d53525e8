//! Which races are likely, and not just possible. Nothing here decides whether there is a finding.
//!
//! The accesses are sorted by the [`data`] that a programmer takes them for, however coarse their aliasing. Each datum may have a
//! lock [`rule`](rules), and a live access that breaks it is to blame. That is the idea of Engler and Ashcraft's "RacerX" and of
//! Lochmann and others' "LockDoc". With no rule, the evidence is that the [`sharing`] is plain. Either way an access is blamed
//! only together with a rival that it may race with.
//!
//! Each datum is [judged](judge) in a query of its own, from its own accesses alone. So what is shown of a program is known
//! before all its accesses have been compared, and an edit costs only the data whose accesses it changes.

mod blame;
mod data;
mod event_loops;
mod excuses;
mod homes;
mod judge;
mod lost_locks;
mod parts;
mod rules;
mod sharing;

use blame::charges;
use judge::Charge;
use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, Name};
use rustc_hash::FxHashMap;

use super::races::{Races, races, races_among};
use crate::IndexSet;
use crate::locksets::contexts::{AccessId, Activity, HeldLock, functions, gathered, listing, unplaced_activity};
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

/// The protection that a datum seems meant to have. Set-up and tear-down do not count. `A` tells one access from another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule<A = u32> {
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
    pub breaches: Vec<A>,
}

impl<A: Copy> Rule<A> {
    fn map<B>(&self, rename: impl Fn(A) -> B) -> Rule<B> {
        let Self { datum, ref protection, is_stated, is_own, is_held_at_write, held, ref breaches } = *self;
        let breaches = breaches.iter().copied().map(rename).collect();
        Rule { datum, protection: protection.clone(), is_stated, is_own, is_held_at_write, held, breaches }
    }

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

/// On the accesses of the program's [`activity`](crate::locksets::contexts::activity).
#[salsa::tracked]
pub fn evidence<'db>(db: &'db dyn Db, program: Program<'db>) -> Evidence {
    let mut count = 0;
    let first = |&function: &Symbol| {
        let next = count + listing(db, program, function).accesses.len() as u32;
        (function, std::mem::replace(&mut count, next))
    };
    let firsts = FxHashMap::from_iter(functions(db, program).iter().map(first));
    let index = |id: AccessId| firsts[&id.function] + id.position;
    let charges = charges(db, program);
    let all = charges.all.iter().map(|charge| charge.map(index)).collect();
    Evidence {
        rules: charges.rules.iter().map(|rule| rule.map(index)).collect(),
        suspicions: homes::suspicions(unplaced_activity(db, program), races(db, program), all),
    }
}

/// The accesses that are evidence for some race, compared with one another and with no others.
pub struct Suspects {
    pub activity: Activity,
    pub races: Races,
    /// It has only the rules that are breached.
    pub evidence: Evidence,
}

#[salsa::tracked(no_eq)]
pub fn suspects<'db>(db: &'db dyn Db, program: Program<'db>) -> Suspects {
    let charges = charges(db, program);
    let rule_of = |charge: &Charge<AccessId>| if let Reason::Breach(rule) = charge.reason { Some(rule) } else { None };
    let breached = IndexSet::from_iter(charges.all.iter().filter_map(rule_of));
    let rules = breached.iter().map(|rule| &charges.rules[*rule]);
    let mut ids = IndexSet::from_iter(rules.clone().flat_map(|rule| rule.breaches.iter().copied()));
    for Charge { blamed, rivals, .. } in &charges.all {
        ids.extend(blamed.iter().flat_map(|(own, rival)| [own, rival]).chain(rivals));
    }
    let order = FxHashMap::from_iter(functions(db, program).iter().zip(0..));
    ids.sort_by_cached_key(|id| (order[&id.function], id.position));
    let indices = FxHashMap::from_iter(ids.iter().copied().zip(0..));
    let index = |id: AccessId| indices[&id];
    let renumbered = |charge: &Charge<AccessId>| {
        let rule = rule_of(charge).and_then(|rule| breached.get_index_of(&rule));
        Charge { reason: rule.map_or(charge.reason, Reason::Breach), ..charge.map(index) }
    };
    let activity = gathered(db, program, ids.iter().copied());
    let races = races_among(db, program, &activity);
    let evidence = Evidence {
        rules: rules.map(|rule| rule.map(index)).collect(),
        suspicions: homes::suspicions(&activity, &races, charges.all.iter().map(renumbered).collect()),
    };
    Suspects { activity: activity.placed(db, program, ids.iter().copied()), races, evidence }
}

/// The data of a program. It is for work that is done ahead, with [`judge_datum`].
pub fn data(db: &dyn Db, program: Program<'_>) -> Vec<Slot> {
    data::data(db, program).keys().copied().collect()
}

pub fn judge_datum(db: &dyn Db, program: Program<'_>, datum: Slot) {
    judge::judgement(db, program, datum, judge::RuleUse::Binding);
}
