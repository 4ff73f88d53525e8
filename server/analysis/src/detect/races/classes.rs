//! Classes of accesses that race alike, and whether two classes do.

use fixedbitset::FixedBitSet;
use racelens_ir::{Interrupt, Type};
use rustc_hash::FxHashSet;

use super::timings::{Overlap, Timings};
use crate::IndexSet;
use crate::locksets::contexts::{Access, Activity, HeldLock, Identity, Isolation, Placement};
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::value::LockKind;
use crate::locksets::summary::{AccessKind, Accessor};

use crate::memory::Object;

/// How two accesses to the same location stand to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Verdict {
    /// They are not parallel, or neither writes, or both are atomic.
    Independent,
    Guarded,
    Racy,
}

/// What an access takes its bytes for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Touch {
    Scalar,
    /// A lock, a stream or the like.
    Object,
    Bytes,
}

/// All of an access that decides whether it races, other than where it goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::detect) struct Class {
    pub writes: bool,
    atomic: bool,
    touch: Touch,
    own: bool,
    /// It is to a `volatile` integer such as `sig_atomic_t`, and whether only signal handlers make it.
    flag: Option<bool>,

    /// It is listed here only because an outside pointer may lead here, so its locks were named from another object.
    pub by_type: bool,
    /// It frees its object, or ends its lifetime.
    pub ends_life: bool,
    timing: u32,
    pub locks: u32,
    isolation: Isolation,
}

/// A part of a class. Two classes race if neither a facet nor a [`Hold`] keeps them apart.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::detect) enum Facet {
    Mode(Mode),
    Timing(u32),
    Isolation(Isolation),
}

/// A lock that a class holds, by one of its identities.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::detect) struct Hold {
    identity: Identity,
    kind: LockKind,
    shared: bool,
}

impl Hold {
    /// The holds that it keeps out.
    pub fn excluded(self) -> impl Iterator<Item = Self> {
        [false, true]
            .into_iter()
            .filter(move |shared| !(*shared && self.shared))
            .map(move |shared| Self { shared, ..self })
    }
}

/// How an access is made, as in [`Class`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::detect) struct Mode {
    writes: bool,
    atomic: bool,
    touch: Touch,
    own: bool,
    flag: Option<bool>,
    by_type: bool,
}

impl Class {
    /// All of it but which locks it holds.
    pub fn profile(self) -> Self {
        Self { locks: 0, ..self }
    }

    fn mode(self) -> Mode {
        let Self { writes, atomic, touch, own, flag, by_type, .. } = self;
        Mode { writes, atomic, touch, own, flag, by_type }
    }

    pub fn facets(self) -> [Facet; 3] {
        [Facet::Mode(self.mode()), Facet::Timing(self.timing), Facet::Isolation(self.isolation)]
    }
}

impl Mode {
    /// C allows that between a handler and the thread that it stops, but the handler may stop another one.
    fn shares_flag_with_handler(self, other: Self) -> bool {
        self.flag.zip(other.flag).is_some_and(|(a, b)| a || b)
    }
}

/// The classes of a program's accesses, and the verdicts on pairs of them.
pub(in crate::detect) struct Classes<'w> {
    activity: &'w Activity,
    distrusted: &'w FxHashSet<Object>,
    pub all: IndexSet<Class>,
    timings: Timings<'w>,
    /// The program itself starts no thread.
    has_one_thread: bool,
}

/// An offset in one object means nothing in another that encloses it.
fn holds_in_enclosing_object(identity: &Identity) -> bool {
    let (Identity::At(placement) | Identity::Through(placement, _)) = identity else { return false };
    !matches!(placement, Placement::Member(_))
}

/// Whether there is a reason why two locks are the same one.
pub(super) fn is_same_lock(a: &HeldLock, b: &HeldLock, by_type: bool) -> bool {
    a.identities
        .iter()
        .any(|identity| b.identities.contains(identity) && (!by_type || holds_in_enclosing_object(identity)))
}

impl<'w> Classes<'w> {
    /// It can tell the classes of `accesses` only.
    pub fn new(
        activity: &'w Activity,
        distrusted: &'w FxHashSet<Object>,
        accesses: impl Iterator<Item = &'w (Access, FixedBitSet)>,
    ) -> Self {
        Self {
            activity,
            distrusted,
            all: IndexSet::default(),
            timings: Timings::new(&activity.threads, accesses),
            has_one_thread: activity.threads.threads.iter().filter(|thread| thread.start.is_own()).count() == 1,
        }
    }

    pub fn of(&mut self, access: &Access, threads: &'w FixedBitSet) -> u32 {
        let timing = self.timings.of(access, threads);
        let Access { atomic, own, locks, mut isolation, .. } = *access;
        if isolation.ownership != Ownership::None
            && access.targets.iter().any(|target| self.distrusted.contains(&target.object))
        {
            isolation.ownership = Ownership::None;
        }
        let is_flag = |ty: Type| ty.qualifiers.volatile && ty.is_integer() && ty.size() <= Some(4);
        let is_flag = access.targets.iter().all(|target| is_flag(target.object.ty));
        let in_handler =
            || threads.ones().all(|thread| self.activity.threads.interrupt(thread) == Some(Interrupt::Signal));
        self.all
            .insert_full(Class {
                flag: is_flag.then(in_handler),
                writes: access.kind != AccessKind::Read,
                atomic,
                touch: match access.by {
                    Accessor::Code => Touch::Scalar,
                    Accessor::Object => Touch::Object,
                    _ => Touch::Bytes,
                },
                own,
                by_type: false,
                ends_life: access.kind == AccessKind::Free
                    || matches!(access.by, Accessor::Scope | Accessor::Unwinding),
                timing,
                locks: self.activity.same_locks[locks as usize],
                isolation: Isolation { seems_own: false, ..isolation },
            })
            .0 as u32
    }

    pub fn by_type(&mut self, class: u32) -> u32 {
        self.all
            .insert_full(Class {
                by_type: true,
                own: false,
                isolation: Isolation::default(),
                ..self.all[class as usize]
            })
            .0 as u32
    }

    pub fn lockset(&self, class: u32) -> &'w [HeldLock] {
        &self.activity.locksets[self.all[class as usize].locks as usize]
    }

    /// Whether two classes surely hold a lock that keeps them apart.
    fn exclude(&self, a: u32, b: u32) -> bool {
        let by_type = self.all[a as usize].by_type || self.all[b as usize].by_type;
        let mut pairs = self.lockset(a).iter().flat_map(|a| self.lockset(b).iter().map(move |b| (a, b)));
        pairs.any(|(a, b)| a.kind == b.kind && !(a.shared && b.shared) && is_same_lock(a, b, by_type))
    }

    fn conflict(&self, a: Mode, b: Mode) -> bool {
        if !(a.writes || b.writes) || (a.atomic && b.atomic) || (a.own && b.own) || (a.by_type && b.by_type) {
            return false;
        }
        // A program has no pointer to a number inside a lock, so one that is known only by its type leads to none.
        let is_misled =
            |own: Mode, other: Mode| own.by_type && own.touch == Touch::Scalar && other.touch == Touch::Object;
        let is_signalled = a.shares_flag_with_handler(b) && self.has_one_thread;
        !(is_misled(a, b) || is_misled(b, a) || is_signalled)
    }

    /// Whether one facet of a class lets it race with another class.
    pub fn allows_race(&mut self, facet: Facet, other: u32) -> bool {
        let other = self.all[other as usize];
        match facet {
            Facet::Mode(mode) => self.conflict(mode, other.mode()),
            Facet::Timing(timing) => self.timings.overlap(timing, other.timing) != Overlap::Never,
            Facet::Isolation(isolation) => !isolation.is_apart(other.isolation),
        }
    }

    pub fn holds(&self, class: u32) -> impl Iterator<Item = Hold> + use<'w> {
        let by_type = self.all[class as usize].by_type;
        self.lockset(class).iter().flat_map(move |&HeldLock { ref identities, kind, shared, .. }| {
            let valid = identities.iter().filter(move |identity| !by_type || holds_in_enclosing_object(identity));
            valid.map(move |&identity| Hold { identity, kind, shared })
        })
    }

    pub fn verdict(&mut self, a: u32, b: u32) -> Verdict {
        match self.may_meet(self.all[a as usize], self.all[b as usize]) {
            false => Verdict::Independent,
            true if self.exclude(a, b) => Verdict::Guarded,
            true => Verdict::Racy,
        }
    }

    /// Whether two classes race unless a lock keeps them apart.
    pub fn may_meet(&mut self, a: Class, b: Class) -> bool {
        self.conflict(a.mode(), b.mode())
            && self.timings.overlap(a.timing, b.timing) != Overlap::Never
            && !a.isolation.is_apart(b.isolation)
    }

    /// How surely two classes race.
    pub fn overlap(&mut self, a: u32, b: u32) -> Overlap {
        if self.verdict(a, b) != Verdict::Racy {
            return Overlap::Never;
        }
        let [a, b] = [a, b].map(|class| self.all[class as usize]);
        if a.mode().shares_flag_with_handler(b.mode()) {
            Overlap::Possibly
        } else {
            self.timings.overlap(a.timing, b.timing)
        }
    }
}
