//! The lock rule of a datum: the one that the source states, or else the one that its live accesses keep to.

use racelens_ir::stated::{self, StatedGuard};
use racelens_ir::{Named, Program, Symbol, program};
use racelens_syntax::{Db, Name};
use rustc_hash::FxHashMap;

use super::data::{Datum, Member};
use super::{Protection, Rule};
use crate::locksets::contexts::{Access, Activity, HeldLock, Subject};
use crate::locksets::lock_classes::LockClass;
use crate::locksets::summary::AccessKind;
use crate::memory::{Holder, Origin, Slot};
use crate::{IndexMap, Site, names};

/// A lock is the rule if it is held at one in so many places. One that is held at fewer is most likely held for something else.
const HELD_ONE_IN: usize = 2;
/// The same for a lock of the datum's own struct, which is seldom held by chance.
const OWN_HELD_ONE_IN: usize = 3;

/// What the source says of a program's locks.
pub(super) struct Stated<'db> {
    guards: &'db [StatedGuard],
    requirements: FxHashMap<Symbol, Vec<Name>>,
}

/// The last name in the spelling of a lock, apart from indices.
fn last_name(lock: &str) -> &str {
    let mut lock = lock.trim_end_matches(')');
    while let Some((array, _)) = lock.strip_suffix(']').and_then(|rest| rest.rsplit_once('[')) {
        lock = array;
    }
    lock.rsplit(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or(lock)
}

fn is_spelled(class: LockClass, spelling: Name) -> bool {
    names::lock_class(class).is_some_and(|name| last_name(&name) == last_name(&spelling))
}

impl<'db> Stated<'db> {
    pub fn new(db: &'db dyn Db, program: Program<'db>) -> Self {
        let mut requirements = FxHashMap::<Symbol, Vec<Name>>::default();
        for own in program::units(db, program).iter().flat_map(|unit| stated::requirements(db, *unit)) {
            requirements.entry(own.function).or_default().push(own.lock);
        }
        Self { guards: stated::guards(db, program), requirements }
    }

    /// The lock that is said to guard a slot. What is said of a field counts before what is said of the whole.
    fn guard(&self, slot: Slot) -> Option<Name> {
        if self.guards.is_empty() {
            return None;
        }
        let mut names = Vec::new();
        if let Holder::Object(object) = slot.holder
            && let Origin::Global(symbol) = object.origin
        {
            names.push(Named::Global(symbol));
        }
        names::subject_and_fields(slot.location(), "", &mut names);
        names.iter().rev().find_map(|name| Some(self.guards.iter().find(|guard| guard.data == *name)?.lock))
    }

    fn requires(&self, function: Symbol, class: LockClass) -> bool {
        self.requirements.get(&function).is_some_and(|locks| locks.iter().any(|lock| is_spelled(class, *lock)))
    }
}

/// The locks at an access that may keep another thread out.
pub(super) fn locks<'a>(
    activity: &'a Activity,
    access: &Access,
) -> impl Iterator<Item = &'a HeldLock> + Clone + use<'a> {
    activity.locksets[access.locks as usize].iter().filter(|lock| lock.targets.is_empty() || lock.targets.any_shared())
}

/// Whether nothing tells two held locks apart.
pub(super) fn may_be_same(a: &HeldLock, b: &HeldLock) -> bool {
    a.kind == b.kind && !a.path.differs(b.path) && a.targets.may_alias(&b.targets)
}

/// Whether a held lock is of a class, which another lock has.
fn is_of(lock: &HeldLock, class: LockClass, example: &HeldLock) -> bool {
    let is_named = lock.path.class() == Some(class) || lock.path.class_in(class.slot().holder) == Some(class);
    is_named || (!lock.targets.is_empty() && may_be_same(lock, example))
}

impl Protection {
    /// Whether an access has it. A lock that is in doubt gets the benefit of that.
    pub(super) fn is_kept(&self, activity: &Activity, member: &Member<'_>) -> bool {
        match self {
            Self::Atomic => member.access.atomic,
            Self::Unseen(_) => false,
            Self::Lock(class, example) => locks(activity, member.access).any(|lock| {
                !(lock.shared && member.writes()) && (lock.targets.is_empty() || is_of(lock, *class, example))
            }),
        }
    }

    /// Whether its lock is being set up or torn down at an access.
    pub(super) fn is_dormant(&self, access: &Access) -> bool {
        let Self::Lock(class, _) = *self else { return false };
        let Some(Origin::Global(symbol)) = class.slot().variable().map(|object| &object.get().origin) else {
            return false;
        };
        let subject = if let LockClass::At(_) = class { Subject::Variable(*symbol) } else { Subject::Pointee(*symbol) };
        access.clues.dormant.phase(subject).is_some()
    }
}

/// Whether an access is neither set-up nor tear-down, for all that its object shows.
pub(super) fn is_live(activity: &Activity, member: &Member<'_>) -> bool {
    let Member { access, threads, .. } = *member;
    // The program's own threads are followed, so it is known whether they run at a variable's accesses.
    let is_followed = member.is_exact
        && access.targets[0].object.unique
        && threads.ones().all(|thread| activity.threads.threads[thread].start.is_own());
    access.kind != AccessKind::Free
        && access.clues.phase().is_none()
        && (is_followed || access.clues.dormant.phase(Subject::Everything).is_none())
        && !activity.threads.is_before_all(threads, access.progress)
}

/// How a datum's places stand to one protection. The fields are in the order of their weight.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Support {
    /// A function that makes an access says that it needs the lock.
    is_required: bool,
    writes: usize,
    places: usize,
    is_own: bool,
    /// The places whose own function takes the lock.
    taken_here: usize,
}

/// The live accesses to a datum, by their places.
struct Places<'a> {
    activity: &'a Activity,
    holder: Holder,
    members: IndexMap<Site, Vec<Member<'a>>>,
}

impl Places<'_> {
    /// Each class of locks that some access surely holds.
    fn candidates(&self) -> Vec<Protection> {
        let mut classes = IndexMap::default();
        let mut has_atomics = false;
        for member in self.members.values().flatten() {
            has_atomics |= member.access.atomic;
            for lock in locks(self.activity, member.access).filter(|lock| lock.is_sure && !lock.is_once()) {
                if let Some(class) = lock.path.class_in(self.holder).or(lock.path.class()) {
                    classes.entry(class).or_insert(lock);
                }
            }
        }
        let locks = classes.into_iter().map(|(class, lock)| Protection::Lock(class, lock.clone()));
        has_atomics.then_some(Protection::Atomic).into_iter().chain(locks).collect()
    }

    fn is_own(&self, protection: &Protection) -> bool {
        matches!(protection, Protection::Lock(class, _) if matches!(self.holder, Holder::Struct(_)) && class.slot().holder == self.holder)
    }

    /// The places that count for a protection, each with its accesses.
    fn counted<'a>(&'a self, protection: &'a Protection) -> impl Iterator<Item = Vec<&'a Member<'a>>> {
        let live = |members: &'a Vec<Member<'a>>| {
            Vec::from_iter(members.iter().filter(|own| !protection.is_dormant(own.access)))
        };
        self.members.values().map(live).filter(|members| !members.is_empty())
    }

    /// A lock counts where it is always held, since one that some callers hold is there by chance. One of the datum's own counts
    /// where it ever is, and so does any in a function whose callers are a guess.
    fn support(&self, protection: &Protection, stated: &Stated<'_>) -> Support {
        let mut support = Support { is_own: self.is_own(protection), ..Support::default() };
        for members in self.counted(protection) {
            let held = |member: &Member<'_>| match protection {
                Protection::Lock(class, example) => {
                    locks(self.activity, member.access).find(|lock| is_of(lock, *class, example))
                }
                _ => None,
            };
            let keeps = |member: &&Member<'_>| {
                held(member).is_some() || (*protection == Protection::Atomic && member.access.atomic)
            };
            let is_required = matches!(*protection, Protection::Lock(class, _) if stated.requires(members[0].access.site.function, class));
            let is_lenient = support.is_own || members[0].access.is_remote;
            if is_required || members.iter().all(keeps) || (is_lenient && members.iter().any(keeps)) {
                support.is_required |= is_required;
                support.places += 1;
                support.writes += usize::from(members.iter().any(|member| member.writes()));
                support.taken_here +=
                    usize::from(members.iter().filter_map(|own| held(own)).any(|lock| lock.is_taken_here));
            }
        }
        support
    }

    fn is_meant(&self, protection: &Protection, support: Support) -> bool {
        let one_in = if support.is_own { OWN_HELD_ONE_IN } else { HELD_ONE_IN };
        let is_for_it = support.is_own
            || support.taken_here > 0
            || *protection == Protection::Atomic
            || (support.writes > 0 && matches!(self.holder, Holder::Object(_)));
        support.is_required
            || (is_for_it && support.places > 0 && support.places * one_in >= self.counted(protection).count())
    }

    fn rule(&self, datum: &Datum<'_>, protection: Protection, is_stated: bool) -> Rule {
        let mut held = 0;
        let mut breaches = Vec::new();
        for members in self.counted(&protection) {
            let is_kept = |member: &&Member<'_>| protection.is_kept(self.activity, member);
            let is_excused = members[0].access.is_remote && members.iter().any(is_kept);
            match members.iter().find(|member| !is_excused && !is_kept(member)) {
                Some(member) => breaches.push(member.index),
                None => held += 1,
            }
        }
        Rule { datum: datum.shown(), is_own: self.is_own(&protection), protection, is_stated, held, breaches }
    }
}

pub(super) fn rule(activity: &Activity, datum: &Datum<'_>, stated: &Stated<'_>) -> Option<Rule> {
    let own = || datum.members.iter().filter(|member| !member.is_wider);
    let guard = own().find_map(|member| stated.guard(*member.access.clues.slot?));
    let is_protected = |member: &Member<'_>| member.access.atomic || locks(activity, member.access).next().is_some();
    if guard.is_none() && !own().any(is_protected) {
        return None;
    }
    let mut places = Places { activity, holder: datum.slot.holder, members: IndexMap::default() };
    for member in own().filter(|member| is_live(activity, member)) {
        places.members.entry(member.access.site).or_default().push(*member);
    }
    let mut ranked = Vec::from_iter(places.candidates().into_iter().map(|own| (places.support(&own, stated), own)));
    if let Some(spelling) = guard {
        ranked.retain(|(_, own)| matches!(*own, Protection::Lock(class, _) if is_spelled(class, spelling)));
        let best = ranked.into_iter().max_by_key(|(support, _)| (support.is_own, *support));
        return Some(places.rule(datum, best.map_or(Protection::Unseen(spelling), |(_, own)| own), true));
    }
    if !datum.members.iter().any(|member| member.writes() && is_live(activity, member)) {
        return None;
    }
    // Of equals, the last is taken nearest to the accesses.
    ranked.retain(|(support, own)| places.is_meant(own, *support));
    let (support, best) = ranked.into_iter().max_by_key(|(support, _)| *support)?;
    Some(places.rule(datum, best, support.is_required))
}
