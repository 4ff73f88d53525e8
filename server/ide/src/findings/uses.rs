//! The accesses of a race, by their places in the source.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fixedbitset::FixedBitSet;
use racelens_analysis::Site;
use racelens_analysis::detect::races::{Contended, Races, Verdict, races};
use racelens_analysis::locksets::contexts::{Activity, HeldLock, activity};
use racelens_analysis::locksets::summary::{AccessKind, Accessor};
use racelens_analysis::questions::Ledger;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use crate::{Certainty, Depth, Location, naming};

/// A lock by its name, and whether it is held only for reading.
pub(super) type Lock = (String, bool);

/// A contended location, with its position among them all.
pub(super) type Part<'a> = (usize, &'a Contended);

pub(super) fn certainty(verdict: Verdict) -> Certainty {
    if verdict == Verdict::Likely { Certainty::Likely } else { Certainty::Possible }
}

/// All that happens to one location at one place in the source.
pub(super) struct Use {
    pub site: Site,
    /// Indices into the walk's accesses.
    pub accesses: Vec<u32>,
    pub location: Location,
    /// Of its location, in the order of the files and their text.
    pub rank: u32,
    pub verdict: Verdict,
    /// An execution shows it racing.
    pub confirmed: bool,
    pub kind: AccessKind,
    pub atomic: bool,
    pub by: Accessor,
    pub threads: FixedBitSet,
    /// The fewest that are held here.
    pub locks: Rc<[Lock]>,
}

impl Use {
    pub fn holds(&self, lock: &str) -> bool {
        self.locks.iter().any(|(name, _)| name == lock)
    }

    pub fn certainty(&self) -> Certainty {
        if self.confirmed { Certainty::Confirmed } else { certainty(self.verdict) }
    }

    pub fn done(&self) -> &'static str {
        match (self.kind, self.by) {
            (AccessKind::Read, Accessor::Object) => "used",
            (AccessKind::Write, Accessor::Object) => "changed",
            (AccessKind::Write, Accessor::Scope | Accessor::Unwinding) => "destroyed",
            (AccessKind::Read, _) => "read",
            (AccessKind::Write, _) => "written",
            (AccessKind::Free, _) => "freed",
        }
    }

    pub fn deed(&self) -> &'static str {
        match (self.kind, self.by) {
            (AccessKind::Read, Accessor::Object) => "use",
            (AccessKind::Write, Accessor::Object) => "change",
            (AccessKind::Write, Accessor::Scope | Accessor::Unwinding) => "destroy",
            (AccessKind::Read, _) => "read",
            (AccessKind::Write, _) => "write",
            (AccessKind::Free, _) => "free",
        }
    }
}

/// Where the accesses are that have a part in some race. A large program has many in each of many races, so this is found once.
pub(super) struct Places<'db> {
    activity: &'db Activity,
    races: &'db Races,
    ledger: Ledger<'db>,
    /// In order.
    locations: Vec<Location>,
    /// For each access, an index into those.
    of_access: Vec<Option<u32>>,
    /// For each lockset, with a number that is less for fewer locks.
    lock_names: Vec<(usize, Rc<[Lock]>)>,
}

impl<'db> Places<'db> {
    pub fn new(db: &'db dyn Db, program: Program<'db>, depth: Depth) -> Self {
        let (activity, races) = (activity(db, program), races(db, program));
        let is_wanted = races.contended.iter().any(|contended| contended.verdict > Verdict::Guarded);
        let (mut groups, mut sites) = (FixedBitSet::new(), FxHashMap::default());
        groups.extend(
            races.contended.iter().filter(|_| is_wanted).flat_map(|own| &own.groups).map(|group| group.0 as usize),
        );
        let accesses = || groups.ones().flat_map(|group| &races.groups[group]).map(|index| *index as usize);
        for site in accesses().map(|index| activity.accesses[index].0.site) {
            sites.entry(site).or_insert_with(|| Location::of_site(db, program, site));
        }
        let mut locations = Vec::from_iter(sites.values().flatten().copied());
        locations.sort_by_cached_key(|location| location.order(db));
        locations.dedup();
        let (ranks, mut of_access) =
            (FxHashMap::from_iter(locations.iter().zip(0..)), vec![None; activity.accesses.len()]);
        for index in accesses() {
            of_access[index] = sites[&activity.accesses[index].0.site].map(|location| ranks[&location]);
        }
        let mut names = FxHashMap::default();
        for lock in activity.locksets.iter().flatten() {
            names.entry(&lock.targets).or_insert_with(|| naming::lock(&lock.targets).unwrap_or_default());
        }
        let named = |locks: &Vec<HeldLock>| {
            let named = locks.iter().filter(|lock| !lock.is_once()).map(|lock| (&names[&lock.targets], lock.shared));
            let named = BTreeSet::from_iter(named);
            (named.len(), named)
        };
        let all = Vec::from_iter(activity.locksets.iter().map(named));
        let distinct = BTreeSet::from_iter(&all).into_iter().enumerate();
        let distinct =
            BTreeMap::from_iter(distinct.map(|(number, key)| {
                (key, (number, Rc::from_iter(key.1.iter().map(|lock| (lock.0.clone(), lock.1)))))
            }));
        let lock_names = all.iter().map(|key| distinct[key].clone()).collect();
        Self { activity, races, ledger: racelens_provers::ledger(db, program, depth), locations, of_access, lock_names }
    }

    /// In the order of their places.
    pub fn uses(&self, groups: &[(u32, Verdict)], parts: &[Part<'_>]) -> Vec<Use> {
        let mut all = Vec::new();
        for &(group, verdict) in groups {
            for &index in &self.races.groups[group as usize] {
                let Some(rank) = self.of_access[index as usize] else { continue };
                let races = self.ledger.races_at_any(parts.iter().map(|(location, _)| *location), group, index);
                all.push((rank, index, if races { verdict } else { verdict.min(Verdict::Guarded) }));
            }
        }
        all.sort_unstable_by_key(|&(rank, index, _)| u64::from(rank) << 32 | u64::from(index));
        all.chunk_by(|a, b| a.0 == b.0).map(|alike| self.joined(alike)).collect()
    }

    /// The threads and locks are those of the worst accesses.
    fn joined(&self, alike: &[(u32, u32, Verdict)]) -> Use {
        let of = |entry: &(u32, u32, Verdict)| &self.activity.accesses[entry.1 as usize];
        let first = alike.iter().fold(alike[0], |worst, next| if next.2 > worst.2 { *next } else { worst });
        let (rank, verdict, access) = (first.0, first.2, &of(&first).0);
        let (mut threads, mut locks) = (FixedBitSet::new(), &self.lock_names[access.locks as usize]);
        for (other, own) in alike.iter().filter(|entry| entry.2 == verdict).map(of) {
            threads.union_with(own);
            let held = &self.lock_names[other.locks as usize];
            if held.0 < locks.0 {
                locks = held;
            }
        }
        Use {
            site: access.site,
            accesses: alike.iter().map(|entry| entry.1).collect(),
            location: self.locations[rank as usize],
            rank,
            verdict,
            confirmed: false,
            kind: alike.iter().map(|entry| of(entry).0.kind).fold(access.kind, Ord::max),
            atomic: access.atomic,
            by: access.by,
            threads,
            locks: locks.1.clone(),
        }
    }
}
