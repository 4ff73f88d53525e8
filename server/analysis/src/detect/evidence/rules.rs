//! The lock rule of a datum: the one that the source states, or else the one that its live accesses keep to.

use std::cmp::Reverse;

use racelens_ir::stated::{self, StatedGuard};
use racelens_ir::{Named, Program, Symbol, program};
use racelens_syntax::{Db, Name};
use rustc_hash::FxHashMap;

use super::data::{Datum, Member};
use super::{Protection, Rule};
use crate::locksets::contexts::{Access, Activity, Footing, HeldLock, Phase, Subject};
use crate::locksets::lock_classes::LockClass;
use crate::locksets::summary::AccessKind;
use crate::memory::{Holder, Origin, Slot};
use crate::{IndexMap, Site, names};

/// A lock is the rule if it is held at one in so many places. One that is held at fewer is most likely held for something else.
const HELD_ONE_IN: usize = 2;
/// The same for a lock of the datum's own struct, which is seldom held by chance.
const OWN_HELD_ONE_IN: usize = 3;

/// What the source says of a program's locks.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Stated {
    guards: Vec<StatedGuard>,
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

#[salsa::tracked]
pub(super) fn statements<'db>(db: &'db dyn Db, program: Program<'db>) -> Stated {
    let mut requirements = FxHashMap::<Symbol, Vec<Name>>::default();
    for own in program::units(db, program).iter().flat_map(|unit| stated::requirements(db, *unit)) {
        requirements.entry(own.function).or_default().push(own.lock);
    }
    Stated { guards: stated::guards(db, program).to_vec(), requirements }
}

impl Stated {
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

/// The held locks that may keep another thread out. One that is in doubt and stray most likely does not.
pub(super) fn telling(locks: &[HeldLock]) -> impl Iterator<Item = &HeldLock> + Clone {
    locks.iter().filter(|lock| {
        (lock.targets.is_empty() || lock.targets.any_shared())
            && (lock.is_sure || (lock.footing >= Footing::Inherited && (lock.shared || !lock.is_implicit())))
    })
}

/// Those of an access that are [`telling`].
pub(super) fn locks<'a>(
    activity: &'a Activity,
    access: &Access,
) -> impl Iterator<Item = &'a HeldLock> + Clone + use<'a> {
    telling(&activity.locksets[access.locks as usize])
}

/// Whether nothing tells two held locks apart.
pub(super) fn may_be_same(a: &HeldLock, b: &HeldLock) -> bool {
    a.kind == b.kind && !a.path.differs(b.path) && a.targets.may_alias(&b.targets)
}

/// Whether a held lock is of a class, which another lock has.
pub(super) fn is_of(lock: &HeldLock, class: LockClass, example: &HeldLock) -> bool {
    let is_named = lock.path.class() == Some(class) || lock.path.class_in(class.slot().holder) == Some(class);
    is_named || (!lock.targets.is_empty() && may_be_same(lock, example))
}

/// How an access stands to a protection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Lacks,
    /// It may hold any lock, or holds this one by a path that may not be real.
    Unclear,
    Keeps,
}

/// How an access stands to a protection, and whether it counts for it or against it.
#[derive(Clone, Copy)]
pub(super) struct Stance {
    pub standing: Standing,
    pub is_live: bool,
}

impl Stance {
    pub const NO_RULE: Self = Self { standing: Standing::Lacks, is_live: false };
}

/// What a lockset has of one class of locks.
#[derive(Clone, Copy)]
struct Holding<'a> {
    /// The lock of the class with the best footing.
    best: Option<&'a HeldLock>,
    for_reads: Standing,
    for_writes: Standing,
}

/// Gives the stances on one protection. Many accesses have the same lockset, which is looked at once.
pub(super) struct Stances<'a> {
    activity: &'a Activity,
    protection: &'a Protection,
    holdings: FxHashMap<u32, Holding<'a>>,
}

impl<'a> Stances<'a> {
    pub fn new(activity: &'a Activity, protection: &'a Protection) -> Self {
        Self { activity, protection, holdings: FxHashMap::default() }
    }

    /// There is none unless the protection is a lock.
    fn holding(&mut self, access: &Access) -> Option<Holding<'a>> {
        let Protection::Lock(class, example) = self.protection else { return None };
        Some(*self.holdings.entry(access.locks).or_insert_with(|| {
            let mut holding = Holding { best: None, for_reads: Standing::Lacks, for_writes: Standing::Lacks };
            for lock in locks(self.activity, access) {
                let is_it = is_of(lock, *class, example);
                let standing = match lock {
                    _ if lock.targets.is_empty() => Standing::Unclear,
                    _ if !is_it => Standing::Lacks,
                    _ if lock.footing < Footing::Inherited => Standing::Unclear,
                    _ => Standing::Keeps,
                };
                holding.for_reads = holding.for_reads.max(standing);
                holding.for_writes = holding.for_writes.max(if lock.shared { Standing::Lacks } else { standing });
                let all = holding.best.into_iter().chain(is_it.then_some(lock));
                holding.best = all.max_by_key(|lock| (lock.footing, lock.is_sure));
            }
            holding
        }))
    }

    /// The lock of the class that an access holds.
    fn held(&mut self, access: &Access) -> Option<&'a HeldLock> {
        self.holding(access)?.best
    }

    /// An access that resets its object counts only for the protection, and a function that takes the lock expects other threads,
    /// whatever else it does.
    pub fn of(&mut self, member: &Member<'_>) -> Stance {
        let Member { access, .. } = *member;
        let Some(Holding { best, for_reads, for_writes }) = self.holding(access) else {
            let keeps = *self.protection == Protection::Atomic && access.atomic;
            let standing = if keeps { Standing::Keeps } else { Standing::Lacks };
            return Stance { standing, is_live: is_live(self.activity, member) };
        };
        let least = if access.clues.phase() == Some(Phase::Reset) { Footing::Inherited } else { Footing::TakenHere };
        Stance {
            standing: if member.writes() { for_writes } else { for_reads },
            is_live: best.is_some_and(|lock| lock.footing >= least)
                || (is_live(self.activity, member) && !self.protection.is_dormant(access)),
        }
    }
}

impl Protection {
    /// Whether its lock is being set up or torn down at an access.
    fn is_dormant(&self, access: &Access) -> bool {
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
        && access.clues.dormant.phase(if is_followed { Subject::AllJoined } else { Subject::Everything }).is_none()
        && !activity.threads.is_before_all(threads, access.progress)
}

/// How a datum's places stand to one protection. The fields are in the order of their weight.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Support {
    /// A function that makes an access says that it needs the lock.
    is_required: bool,
    /// The lock is the datum's own, or some function takes it beside an access. Any other may be held there by chance, which an
    /// atomic access never is.
    is_near: bool,
    writes: usize,
    places: usize,
    is_own: bool,
    /// The places whose own function takes the lock.
    taken_here: usize,
    /// The places that lack it.
    lacking: Reverse<usize>,
}

/// An access that counts for a protection or against it.
struct Counted<'a> {
    member: &'a Member<'a>,
    keeps: bool,
    held: Option<&'a HeldLock>,
}

/// The accesses to a datum, by their places.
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
            for lock in locks(self.activity, member.access).filter(|lock| {
                (lock.is_sure || lock.footing == Footing::TakenHere || lock.path.class_in(self.holder).is_some())
                    && lock.footing >= Footing::Inherited
                    && !lock.is_implicit()
            }) {
                if let Some(class) = lock.path.class_in(self.holder).or(lock.path.class()) {
                    classes.entry(class).or_insert(lock);
                }
            }
        }
        // One lock of an array stands for them all.
        let general =
            Vec::from_iter(classes.keys().map(|class| class.slot()).filter(|slot| slot.offsets.exact().is_none()));
        classes.retain(|class, _| {
            general.contains(&class.slot()) || !general.iter().any(|slot| slot.overlaps(class.slot()))
        });
        let locks = classes.into_iter().map(|(class, lock)| Protection::Lock(class, lock.clone()));
        has_atomics.then_some(Protection::Atomic).into_iter().chain(locks).collect()
    }

    fn is_own(&self, protection: &Protection) -> bool {
        matches!(protection, Protection::Lock(class, _) if matches!(self.holder, Holder::Struct(_)) && class.slot().holder == self.holder)
    }

    /// The places that count for a protection, each with its accesses.
    fn counted<'a>(&'a self, protection: &'a Protection) -> Vec<Vec<Counted<'a>>> {
        let mut stances = Stances::new(self.activity, protection);
        let mut count = |member: &'a Member<'a>| {
            let Stance { standing, is_live } = stances.of(member);
            let counted = Counted { member, keeps: standing == Standing::Keeps, held: stances.held(member.access) };
            (is_live && standing != Standing::Unclear).then_some(counted)
        };
        let places = self.members.values().map(|members| Vec::from_iter(members.iter().filter_map(&mut count)));
        places.filter(|members| !members.is_empty()).collect()
    }

    /// A lock counts where it is always held, since one that some callers hold is there by chance. A place at which it is in doubt
    /// counts neither way, nor does one whose callers are a guess and differ.
    fn support(&self, protection: &Protection, stated: &Stated) -> Support {
        let mut support = Support { is_own: self.is_own(protection), ..Support::default() };
        for members in self.counted(protection) {
            let first = members[0].member.access;
            let held = |own: &Counted<'_>| own.held.map(|lock| (lock.footing, lock.is_sure));
            let keeps = |own: &Counted<'_>| own.held.is_some() || (*protection == Protection::Atomic && own.keeps);
            let is_required =
                matches!(*protection, Protection::Lock(class, _) if stated.requires(first.site.function, class));
            let is_taken_here = members.iter().filter_map(held).any(|(footing, _)| footing == Footing::TakenHere);
            let is_sure = support.is_own
                || *protection == Protection::Atomic
                || members.iter().filter_map(held).any(|(_, is_sure)| is_sure);
            if is_required || is_taken_here || (is_sure && members.iter().all(keeps)) {
                support.is_required |= is_required;
                support.places += 1;
                support.writes += usize::from(members.iter().any(|own| own.member.writes()));
                support.taken_here += usize::from(is_taken_here);
            } else if !members.iter().any(keeps) || !(support.is_own || first.is_remote || members.iter().all(keeps)) {
                support.lacking.0 += 1;
            }
        }
        support.is_near = support.is_own || support.taken_here > 0 || *protection == Protection::Atomic;
        support
    }

    /// Whether it is held for as long as a file is open. Then it is there to keep a second user out, and not for any datum.
    fn spans_open_file(&self, protection: &Protection) -> bool {
        let Protection::Lock(class, example) = protection else { return false };
        let mut held = self.members.values().flatten().flat_map(|member| locks(self.activity, member.access));
        held.any(|lock| lock.is_of_open_file() && is_of(lock, *class, example))
    }

    fn is_meant(&self, protection: &Protection, support: Support) -> bool {
        let one_in = if support.is_own { OWN_HELD_ONE_IN } else { HELD_ONE_IN };
        let is_for_it = match self.holder {
            _ if support.is_own || *protection == Protection::Atomic => true,
            // Variables that are only read under a lock are mostly settings, which all code reads.
            Holder::Object(_) => support.writes > 0,
            Holder::Struct(_) if support.writes > 0 => support.taken_here > 0,
            Holder::Struct(_) => support.taken_here == support.places,
        };
        support.is_required
            || (is_for_it && support.places > 0 && support.places * one_in >= support.places + support.lacking.0)
    }

    fn rule(&self, datum: &Datum<'_>, protection: Protection, is_stated: bool) -> Rule {
        let mut held = 0;
        let mut breaches = Vec::new();
        let counted = self.counted(&protection);
        for members in &counted {
            let is_excused = members[0].member.access.is_remote && members.iter().any(|own| own.keeps);
            match members.iter().find(|own| !is_excused && !own.keeps) {
                Some(own) => breaches.push(own.member.index),
                None => held += 1,
            }
        }
        let is_held_at_write = counted.iter().flatten().any(|own| own.member.writes() && own.keeps);
        Rule {
            datum: datum.shown(),
            is_held_at_write,
            is_own: self.is_own(&protection),
            protection,
            is_stated,
            held,
            breaches,
        }
    }
}

pub(super) fn rule(activity: &Activity, datum: &Datum<'_>, stated: &Stated) -> Option<Rule> {
    let own = || datum.members.iter().filter(|member| !member.is_wider && !member.is_second_best);
    let guard = own().find_map(|member| stated.guard(*member.access.clues.slot?));
    let is_protected = |member: &Member<'_>| member.access.atomic || locks(activity, member.access).next().is_some();
    let is_one_of_many = matches!(datum.slot.holder, Holder::Object(object) if !object.unique);
    if guard.is_none() && (is_one_of_many || !own().any(is_protected)) {
        return None;
    }
    let mut places = Places { activity, holder: datum.slot.holder, members: IndexMap::default() };
    for member in own() {
        places.members.entry(member.access.site).or_default().push(*member);
    }
    let mut ranked = Vec::from_iter(places.candidates().into_iter().map(|own| (places.support(&own, stated), own)));
    if let Some(spelling) = guard {
        ranked.retain(|(_, own)| matches!(*own, Protection::Lock(class, _) if is_spelled(class, spelling)));
        let best = ranked.into_iter().max_by_key(|(support, _)| (support.is_own, *support));
        return Some(places.rule(datum, best.map_or(Protection::Unseen(spelling), |(_, own)| own), true));
    }
    // Of equals, the last is taken nearest to the accesses.
    ranked.retain(|(support, own)| places.is_meant(own, *support) && !places.spans_open_file(own));
    let (support, best) = ranked.into_iter().max_by_key(|(support, _)| *support)?;
    let mut stances = Stances::new(activity, &best);
    let is_written =
        datum.members.iter().any(|member| member.writes() && !member.is_second_best && stances.of(member).is_live);
    is_written.then(|| places.rule(datum, best, support.is_required))
}
