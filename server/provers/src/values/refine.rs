//! What the values rule out of the first stage's races: accesses that can't be reached, indices that can't meet, and threads
//! and locks that only the values tell apart.

use racelens_domains::numeric::Interval;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::contract::HeldLock;
use super::happens_before::{HappensBefore, Progress, ThreadAccess};
use super::timing::{LiveChildren, ThreadTree, ancestry};
use super::{Cell, Focus, ThreadId, cells, values};
use racelens_analysis::Site;
use racelens_analysis::detect::races::{races, still_racing};
use racelens_analysis::locksets::contexts::activity;
use racelens_analysis::memory::{Object, ObjectData, Origin};
use racelens_analysis::questions::{Answer, Answers, Bound, Ledger, Race};

/// A location with more accesses than this is left as it is.
const MAX_ACCESSES: usize = 400;

/// The ranges of `offset - scale * anchor`, by the scale, where the anchor is an argument or a counter's value.
type Distances = Vec<(i128, Interval)>;

/// How far an access is from the range of numbers that its thread has taken of a counter.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct TicketDistances {
    pub counter: Cell,
    pub from_start: Distances,
    pub from_end: Distances,
}

/// How far an access is from the argument that a child was last started with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ArgumentDistances {
    pub child: ThreadId,
    /// Its sign is the direction in which the child's arguments go. It is zero while there is only one.
    pub direction: i128,
    pub distances: Distances,
}

/// The bytes of an object that an access may touch, both as offsets and relative to arguments and counters.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct AccessExtent {
    pub object: Object,
    pub offsets: Interval,
    pub size: u64,
    pub from_own_argument: Distances,
    pub from_tickets: Vec<TicketDistances>,
    pub from_last_argument: Vec<ArgumentDistances>,
}

/// An access to shared memory, with what the values say of its thread at that moment.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Access {
    pub site: Site,
    pub writes: bool,
    pub held: Vec<HeldLock>,
    pub live: LiveChildren,
    pub progress: Progress,
    /// Absent if it may be anywhere.
    pub extents: Option<Vec<AccessExtent>>,
}

/// All that is needed to decide whether two accesses may race.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Accesses {
    /// All that are made while another thread may run.
    pub by_site: FxHashMap<Site, Vec<(ThreadId, Access)>>,
    pub thread_tree: ThreadTree,
    pub happens_before: HappensBefore,
    pub spacings: FxHashMap<ThreadId, i128>,
}

/// Whether bytes at `scale * a + own` are apart from those at `scale * b + theirs`, given `a - b` as one of some intervals.
fn are_apart(
    (own, own_size): (&Distances, u64),
    (theirs, their_size): (&Distances, u64),
    differences: &[Interval],
) -> bool {
    own.iter().any(|(scale, own)| {
        let apart = |theirs: &Interval, difference: &Interval| {
            !cells::overlap((difference.times(Interval::exactly(*scale)).plus(*own), own_size), (*theirs, their_size))
        };
        theirs.iter().any(|(other_scale, theirs)| {
            other_scale == scale && differences.iter().all(|difference| apart(theirs, difference))
        })
    })
}

impl Accesses {
    /// Whether two threads keep to their own parts of an object, by the arguments that they were started with.
    fn divide(&self, (own, a): (ThreadId, &AccessExtent), (other, b): (ThreadId, &AccessExtent)) -> bool {
        let up = |least| Interval::between(least, i128::MAX);
        let down = |most| Interval::between(i128::MIN, most);
        // Instances of one parent are spaced, and a parent that is many has several lines of them.
        if own == other && ancestry(own).skip(1).all(|above| !self.thread_tree.is_many(above)) {
            let spacing = self.spacings.get(&own).copied().unwrap_or(0);
            return spacing > 0
                && are_apart(
                    (&a.from_own_argument, a.size),
                    (&b.from_own_argument, b.size),
                    &[up(spacing), down(-spacing)],
                );
        }
        let is_parent = other.parent == Some(own)
            && ancestry(own).all(|above| !self.thread_tree.is_many(above))
            && self.spacings.get(&other) > Some(&0);
        a.from_last_argument.iter().any(|ArgumentDistances { child, direction, distances }| {
            let difference = [down(0), Interval::exactly(0), up(0)][(direction.signum() + 1) as usize];
            is_parent
                && *child == other
                && are_apart((distances, a.size), (&b.from_own_argument, b.size), &[difference])
        })
    }

    /// Whether each of two accesses stays within the range that its thread has taken of a counter that only grows.
    fn have_tickets(&self, a: &AccessExtent, b: &AccessExtent) -> bool {
        let at = |distances: &Distances, scale| distances.iter().find(|own| own.0 == scale).map(|own| own.1);
        let is_below = |ends: &Distances, size: u64, starts: &Distances, scale| {
            at(ends, scale)
                .zip(at(starts, scale))
                .is_some_and(|(end, start)| end.most() + i128::from(size) <= start.least())
        };
        let pairs = a.from_tickets.iter().flat_map(|own| b.from_tickets.iter().map(move |theirs| (own, theirs)));
        pairs
            .filter(|(own, theirs)| {
                own.counter == theirs.counter
                    && self.happens_before.written.get(&own.counter).is_some_and(|trend| !trend.down)
            })
            .any(|(own, theirs)| {
                own.from_start.iter().any(|&(scale, _)| {
                    is_below(&own.from_end, a.size, &theirs.from_start, scale)
                        && is_below(&theirs.from_end, b.size, &own.from_start, scale)
                })
            })
    }

    fn may_race(&self, (own, a): &(ThreadId, Access), (other, b): &(ThreadId, Access), object: Object) -> bool {
        let is_parallel = self.thread_tree.when(*own, &a.live, *other).is_some_and(|when| b.live.sees(when));
        let excludes = a
            .held
            .iter()
            .any(|held| b.held.iter().any(|theirs| held.lock == theirs.lock && !(held.is_shared && theirs.is_shared)));
        let meets = |x: &AccessExtent, y: &AccessExtent| {
            let is_here = x.object == y.object && (x.object == object || object.is_outside());
            let is_divided = !a.live.anything
                && !b.live.anything
                && (self.divide((*own, x), (*other, y)) || self.divide((*other, y), (*own, x)));
            is_here
                && cells::overlap((x.offsets, x.size), (y.offsets, y.size))
                && !is_divided
                && !self.have_tickets(x, y)
        };
        let may_meet = a
            .extents
            .as_ref()
            .zip(b.extents.as_ref())
            .is_none_or(|(own, theirs)| own.iter().any(|x| theirs.iter().any(|y| meets(x, y))));
        (a.writes || b.writes)
            && is_parallel
            && !excludes
            && may_meet
            && !self.happens_before.orders(
                &self.thread_tree,
                ThreadAccess { thread: *own, access: a },
                ThreadAccess { thread: *other, access: b },
            )
    }
}

/// Answers the questions about races.
pub(super) fn clear_races(db: &dyn Db, program: Program<'_>, open: &Ledger<'_>, answers: &mut Answers) {
    if !open.has_open_races() {
        return;
    }
    let Some(accesses) = &values(db, program, Focus::Races).accesses else {
        answers.other_races = Answer::Skipped(Bound::Program);
        return;
    };
    let activity = activity(db, program);
    let races = races(db, program);
    let mut known = FxHashMap::default();
    for (location, contended) in races.contended.iter().enumerate() {
        let members = Vec::from_iter(open.open_races_at(location).map(|race| race.access));
        // The values may know reused memory by the object that it lies in at one access, and not at the other.
        let object = contended.location.object;
        let is_vague = contended.is_partial || object.is_reused || matches!(object.origin, Origin::Reused(_));
        if members.is_empty() {
            continue;
        } else if members.len() > MAX_ACCESSES || is_vague {
            answers.race_locations.insert(location, Bound::Accesses);
            continue;
        } else if open.is_unseen(location) {
            answers.race_locations.insert(location, Bound::Unseen);
            continue;
        }
        // A scattered access is listed under one of its objects for them all.
        let object = if contended.cause.is_some() { ObjectData::any_outside() } else { object };
        let mut may_race = |a: u32, b: u32| {
            let [a, b] = [a, b].map(|index| activity.accesses[index as usize].0.site);
            *known.entry((a.min(b), a.max(b), object)).or_insert_with(|| {
                let of = |site| accesses.by_site.get(&site).into_iter().flatten();
                of(a).any(|own| of(b).any(|theirs| accesses.may_race(own, theirs, object)))
            })
        };
        let races = still_racing(activity, races, &members, &mut may_race);
        let proved = members.into_iter().zip(races).filter(|(_, races)| !races);
        answers.races.extend(proved.map(|(access, _)| Race { location, access }));
    }
}
