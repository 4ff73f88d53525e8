//! The locks that are proved to guard data, and those that seem meant to.

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::detect::evidence::{Protection, Rule};
use racelens_analysis::detect::races::{Guarding, Races};
use racelens_analysis::memory::{MemoryLocation, PointsToSet};

use super::subjects::Subject;
use crate::{Guard, LockRule, naming};

/// Each subject that has some locks in common at all its locations.
pub(super) fn guards(races: &Races) -> impl Iterator<Item = Guard> {
    let mut common: BTreeMap<Subject, BTreeSet<String>> = BTreeMap::new();
    for contended in races.contended.iter().filter(|own| own.cause.is_none() && own.guarding != Guarding::Unneeded) {
        let locks = BTreeSet::from_iter(contended.guards().iter().filter_map(naming::lock));
        common
            .entry(Subject::of(contended.location))
            .and_modify(|known| known.retain(|lock| locks.contains(lock)))
            .or_insert(locks);
    }
    common.retain(|_, locks| !locks.is_empty());
    common.into_iter().filter_map(|(subject, locks)| {
        Some(Guard { subject: subject.name?, locks: Vec::from_iter(locks), reaches: false })
    })
}

pub(crate) fn region_guard(owner: MemoryLocation, locks: &[PointsToSet]) -> Option<Guard> {
    let locks: BTreeSet<String> = locks.iter().map(|lock| naming::lock(&lock.clone().into())).collect::<Option<_>>()?;
    Some(Guard { subject: naming::subject(owner, "")?, locks: Vec::from_iter(locks), reaches: true })
}

/// The name of a rule's lock, if it has one.
pub(crate) fn lock_of(rule: &Rule) -> Option<String> {
    match &rule.protection {
        Protection::Lock(_, lock) if rule.datum.variable().is_some() => naming::held_lock(lock.path, &lock.targets),
        Protection::Lock(class, _) => naming::lock_class(*class),
        Protection::Unseen(spelling) => Some(naming::shortened(spelling)),
        Protection::Atomic => None,
    }
}

pub(crate) fn lock_rule(rule: &Rule) -> Option<LockRule> {
    Some(LockRule {
        subject: naming::subject(rule.datum.location(), "")?,
        lock: lock_of(rule)?,
        held: rule.held,
        accesses: rule.accesses(),
        is_stated: rule.is_stated,
    })
}
