//! Classes of accesses that race alike, and whether two classes do.

use fixedbitset::FixedBitSet;
use racelens_ir::{Interrupt, Type};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::IndexSet;
use crate::locksets::contexts::{Access, Activity, Handoff, HeldLock, Identity, Isolation};
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::{AccessKind, Accessor};
use crate::locksets::threads::ParallelThreads;
use crate::memory::Object;

/// How two accesses to the same location stand to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Verdict {
    /// They are not parallel, or neither writes, or both are atomic.
    Independent,
    Guarded,
    Possible,
    /// One of them has a lock, or is atomic, and the other not. That is evidence only if it is the rule at their location, so
    /// each location makes this `Possible` or `Likely`.
    Uneven,
    Likely,
}

/// How surely an access reaches the object that it is listed under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Precision {
    /// Only by type, or through unknown code.
    Vague,
    /// It reaches several objects, which all have one type.
    Alike,
    /// It reaches this object and no other.
    Object,
    /// It reaches these very bytes of an object of which there is one.
    Exact,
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
pub(super) struct Class {
    pub writes: bool,
    atomic: bool,
    touch: Touch,
    own: bool,
    /// It is to a `volatile` integer such as `sig_atomic_t`, and whether only signal handlers make it.
    flag: Option<bool>,
    pub precision: Precision,
    /// It is listed here only because an outside pointer may lead here, so its locks were named from another object.
    pub by_type: bool,
    /// It frees its object, or ends its lifetime.
    pub ends_life: bool,
    timing: u32,
    pub locks: u32,
    isolation: Isolation,
    handoff: Handoff,
}

/// Who makes an access, and who may run meanwhile.
#[derive(PartialEq, Eq, Hash)]
struct Timing {
    threads: FixedBitSet,
    parallel: ParallelThreads,
    /// No other thread is in its process.
    is_alone: bool,
    /// Of the threads that likely run beside it, those that the program starts.
    likely_started: FixedBitSet,
    /// If only the first thread makes it, those of them that run without unknown code calling back.
    beside_main: Option<FixedBitSet>,
}

/// How surely two accesses may happen in parallel.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Overlap {
    Never,
    Possibly,
    /// If outside code does run a callback or an export at the same time.
    Supposedly,
    Likely,
}

/// How the locksets of two accesses stand to each other.
#[derive(Clone, Copy, PartialEq)]
enum Locking {
    Excludes,
    /// They may hold the same lock.
    Unclear,
    /// One holds a lock that the other lacks.
    Differs,
    Neither,
}

/// A symmetric function of two indices, as far as it has been asked for.
struct PairCache<T>(Vec<Vec<Option<T>>>);

impl<T> Default for PairCache<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> PairCache<T> {
    fn slot(&mut self, a: u32, b: u32) -> &mut Option<T> {
        let (row, column) = (a.max(b) as usize, a.min(b) as usize);
        if self.0.len() <= row {
            self.0.resize(row + 1, Vec::new());
        }
        self.0[row].resize(row + 1, None);
        &mut self.0[row][column]
    }
}

/// A part of a class. Two classes race if none of their facets keeps them apart.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Facet {
    Mode(Mode),
    Timing(u32),
    Isolation(Isolation),
    /// With whether the class is `by_type`.
    Locks(u32, bool),
}

/// How an access is made, as in [`Class`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Mode {
    writes: bool,
    atomic: bool,
    touch: Touch,
    own: bool,
    flag: Option<bool>,
    by_type: bool,
}

impl Class {
    fn mode(self) -> Mode {
        let Self { writes, atomic, touch, own, flag, by_type, .. } = self;
        Mode { writes, atomic, touch, own, flag, by_type }
    }

    pub fn facets(self) -> [Facet; 4] {
        [
            Facet::Mode(self.mode()),
            Facet::Timing(self.timing),
            Facet::Isolation(self.isolation),
            Facet::Locks(self.locks, self.by_type),
        ]
    }
}

impl Mode {
    /// C allows that between a handler and the thread that it stops, but the handler may stop another one.
    fn shares_flag_with_handler(self, other: Self) -> bool {
        self.flag.zip(other.flag).is_some_and(|(a, b)| a || b)
    }
}

/// The classes of a program's accesses, and the verdicts on pairs of them.
pub(super) struct Classes<'w> {
    activity: &'w Activity,
    distrusted: &'w FxHashSet<Object>,
    pub all: IndexSet<Class>,
    timings: IndexSet<Timing>,
    timing_of: FxHashMap<(&'w FixedBitSet, u32), u32>,
    /// The threads that the program itself starts.
    started: FixedBitSet,
    /// Those that run without unknown code calling back.
    own: FixedBitSet,
    overlaps: PairCache<Overlap>,
    /// Of accesses that are both named from their own objects, and of others.
    lockings: [PairCache<Locking>; 2],
}

/// The reasons why two locks are the same one. An offset in one object means nothing in another that encloses it.
pub(super) fn is_same_lock(a: &HeldLock, b: &HeldLock, by_type: bool) -> bool {
    a.identities.iter().any(|identity| {
        b.identities.contains(identity) && (!by_type || matches!(identity, Identity::Fixed(..) | Identity::Beside(..)))
    })
}

impl<'w> Classes<'w> {
    pub fn new(activity: &'w Activity, distrusted: &'w FxHashSet<Object>) -> Self {
        let threads = &activity.threads.threads;
        let mut started = FixedBitSet::with_capacity(threads.len());
        started.extend((0..threads.len()).filter(|thread| threads[*thread].start.is_own()));
        let (overlaps, lockings) = Default::default();
        Self {
            activity,
            distrusted,
            all: IndexSet::default(),
            timings: IndexSet::default(),
            timing_of: FxHashMap::default(),
            started,
            own: activity.threads.without_callbacks(),
            overlaps,
            lockings,
        }
    }

    pub fn of(&mut self, access: &Access, threads: &'w FixedBitSet, precision: Precision) -> u32 {
        let timing = *self.timing_of.entry((threads, access.progress)).or_insert_with(|| {
            let mut parallel = self.activity.threads.parallel(threads, access.progress);
            if let Some(only) =
                threads.minimum().filter(|only| threads.count_ones(..) == 1 && self.activity.threads.is_serial(*only))
            {
                parallel.possible.remove(only);
                parallel.likely.remove(only);
            }
            let mut likely_started = &parallel.likely & &self.started;
            if likely_started.contains(0) {
                likely_started.remove(0);
            }
            self.timings
                .insert_full(Timing {
                    threads: threads.clone(),
                    likely_started,
                    beside_main: threads.ones().eq([0]).then(|| &parallel.likely & &self.own),
                    parallel,
                    is_alone: self.activity.threads.is_alone(access.progress),
                })
                .0 as u32
        });
        // Lifetimes mostly end by protocols that no lock shows, such as a last reference or a reply.
        let precision = if access.by > Accessor::Bytes || access.is_remote { Precision::Vague } else { precision };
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
                precision,
                by_type: false,
                ends_life: access.kind == AccessKind::Free
                    || matches!(access.by, Accessor::Scope | Accessor::Unwinding),
                timing,
                locks,
                isolation,
                handoff: access.handoff,
            })
            .0 as u32
    }

    /// With only what decides whether it races at all.
    pub fn blurred(&mut self, class: u32) -> u32 {
        let own = self.all[class as usize];
        let isolation = Isolation { seems_own: false, ..own.isolation };
        let class = Class { precision: Precision::Vague, isolation, handoff: Handoff::default(), ..own };
        self.all.insert_full(class).0 as u32
    }

    pub fn by_type(&mut self, class: u32) -> u32 {
        self.all
            .insert_full(Class {
                precision: Precision::Vague,
                by_type: true,
                own: false,
                isolation: Isolation::default(),
                ..self.all[class as usize]
            })
            .0 as u32
    }

    fn overlap(&mut self, a: u32, b: u32) -> Overlap {
        *self.overlaps.slot(a, b).get_or_insert_with(|| {
            let a = &self.timings[a as usize];
            let b = &self.timings[b as usize];
            let is_handler = |thread| self.activity.threads.interrupt(thread).is_some();
            if (a.is_alone && !b.threads.ones().any(is_handler)) || (b.is_alone && !a.threads.ones().any(is_handler)) {
                return Overlap::Never;
            }
            let sees = |own: &Timing, other: &Timing| {
                // A thread that the program starts is evidence that the data is meant to be shared.
                if !own.likely_started.is_disjoint(&other.threads) {
                    Overlap::Likely
                } else if !own.parallel.likely.is_disjoint(&other.threads) {
                    Overlap::Supposedly
                } else if !own.parallel.possible.is_disjoint(&other.threads) {
                    Overlap::Possibly
                } else {
                    Overlap::Never
                }
            };
            // Unknown code mostly calls back in the thread that calls it, as an event loop does, or once `main` has set up.
            let sets_up = |own: &Timing, other: &Timing| {
                own.beside_main.as_ref().is_some_and(|beside| beside.is_disjoint(&other.threads))
            };
            let most = if sets_up(a, b) || sets_up(b, a) { Overlap::Possibly } else { Overlap::Likely };
            sees(a, b).max(sees(b, a)).min(most)
        })
    }

    fn locking(&mut self, a: u32, b: u32, by_type: bool) -> Locking {
        *self.lockings[usize::from(by_type)].slot(a, b).get_or_insert_with(|| {
            let a = &self.activity.locksets[a as usize];
            let b = &self.activity.locksets[b as usize];
            let mut pairs = a
                .iter()
                .flat_map(|a| b.iter().map(move |b| (a, b)))
                .filter(|(a, b)| a.kind == b.kind && !(a.shared && b.shared));
            if pairs.clone().any(|(a, b)| is_same_lock(a, b, by_type)) {
                Locking::Excludes
            } else if pairs.any(|(a, b)| a.targets.may_alias(&b.targets)) {
                Locking::Unclear
            } else if a.iter().chain(b).any(|lock| !lock.is_once() && lock.is_sure) {
                Locking::Differs
            } else {
                Locking::Neither
            }
        })
    }

    fn conflict(&self, a: Mode, b: Mode) -> bool {
        if !(a.writes || b.writes) || (a.atomic && b.atomic) || (a.own && b.own) || (a.by_type && b.by_type) {
            return false;
        }
        // A program has no pointer to a number inside a lock, so one that is known only by its type leads to none.
        let is_misled =
            |own: Mode, other: Mode| own.by_type && own.touch == Touch::Scalar && other.touch == Touch::Object;
        let is_signalled = a.shares_flag_with_handler(b) && self.started.count_ones(..) == 1;
        !(is_misled(a, b) || is_misled(b, a) || is_signalled)
    }

    /// Whether one facet of a class lets it race with another class.
    pub fn allows_race(&mut self, facet: Facet, other: u32) -> bool {
        let other = self.all[other as usize];
        match facet {
            Facet::Mode(mode) => self.conflict(mode, other.mode()),
            Facet::Timing(timing) => self.overlap(timing, other.timing) != Overlap::Never,
            Facet::Isolation(isolation) => !isolation.is_apart(other.isolation),
            Facet::Locks(locks, by_type) => {
                self.locking(locks, other.locks, by_type || other.by_type) != Locking::Excludes
            }
        }
    }

    pub fn verdict(&mut self, a: u32, b: u32) -> Verdict {
        let a = self.all[a as usize];
        let b = self.all[b as usize];
        if !self.conflict(a.mode(), b.mode()) {
            return Verdict::Independent;
        }
        let overlap = self.overlap(a.timing, b.timing);
        if overlap == Overlap::Never || a.isolation.is_apart(b.isolation) {
            return Verdict::Independent;
        }
        let locking = self.locking(a.locks, b.locks, a.by_type || b.by_type);
        let precision = a.precision.min(b.precision);
        let meant_to_be_guarded = locking == Locking::Differs || a.atomic != b.atomic;
        match locking {
            Locking::Excludes => Verdict::Guarded,
            _ if a.mode().shares_flag_with_handler(b.mode()) => Verdict::Possible,
            Locking::Unclear => Verdict::Possible,
            Locking::Neither if a.handoff.may_order(b.handoff) => Verdict::Possible,
            _ if precision < Precision::Exact && (a.isolation.seems_own || b.isolation.seems_own) => Verdict::Possible,
            _ if precision == Precision::Exact && overlap == Overlap::Likely => Verdict::Likely,
            _ if precision >= Precision::Alike && overlap >= Overlap::Supposedly && meant_to_be_guarded => {
                Verdict::Uneven
            }
            _ => Verdict::Possible,
        }
    }
}
