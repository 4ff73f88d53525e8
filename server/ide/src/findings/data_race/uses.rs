//! The accesses of a race, by their places in the source.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fixedbitset::FixedBitSet;
use racelens_analysis::Site;
use racelens_analysis::detect::evidence::Suspicion;
use racelens_analysis::detect::races::{Contended, Races, Verdict};
use racelens_analysis::locksets::contexts::{Activity, Footing, HeldLock};
use racelens_analysis::locksets::summary::{AccessKind, Accessor};
use racelens_analysis::questions::Ledger;
use rustc_hash::FxHashMap;

use super::Compared;
use crate::findings::Context;
use crate::{Certainty, Location, naming};

/// A lock that is held at an access.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Lock {
    /// It is empty if the lock could be any.
    pub name: String,
    /// What the fixes know it by: a name that follows from its targets alone.
    pub key: String,
    pub is_for_reading: bool,
    pub footing: Footing,
    /// A pair of functions takes it, which is evidence and no proof.
    pub is_pair: bool,
}

/// An access's part in the evidence for a race.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Bystander,
    Rival,
    Blamed,
}

/// A contended location, with its position among them all.
pub(super) type Part<'a> = (usize, &'a Contended);

/// All that happens to one location at one place in the source.
pub(super) struct Use {
    pub site: Site,
    /// Indices into the walk's accesses.
    pub accesses: Vec<u32>,
    pub location: Location,
    /// Of its location, in the order of the files and their text.
    pub rank: u32,
    pub verdict: Verdict,
    pub role: Role,
    /// The accesses that give it that role.
    pub witnesses: Vec<u32>,
    /// The calls that are to blame in its place, if it is in a helper.
    pub callers: Vec<Location>,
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
        self.locks.iter().any(|own| own.name == lock)
    }

    pub fn races(&self) -> bool {
        self.verdict == Verdict::Racy
    }

    /// How sure it is without an execution.
    pub fn unconfirmed(&self) -> Certainty {
        if self.races() && self.role > Role::Bystander { Certainty::Likely } else { Certainty::Possible }
    }

    pub fn certainty(&self) -> Certainty {
        if self.confirmed { Certainty::Confirmed } else { self.unconfirmed() }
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

/// One access of a [`Use`].
struct Entry<'a> {
    rank: u32,
    index: u32,
    verdict: Verdict,
    role: Role,
    witnesses: &'a [u32],
}

/// Where the accesses are that have a part in some race. A large program has many in each of many races, so this is found once.
pub(super) struct Places<'db> {
    activity: &'db Activity,
    races: &'db Races,
    pub ledger: Ledger<'db>,
    /// In order.
    locations: Vec<Location>,
    /// For each access, an index into those.
    of_access: Vec<Option<u32>>,
    /// For each lockset, with a number that is less for fewer locks.
    lock_names: FxHashMap<u32, (usize, Rc<[Lock]>)>,
}

impl<'db> Places<'db> {
    pub fn new(context: &Context<'db>, compared: Compared<'db>, mut groups: FixedBitSet) -> Self {
        let (&Context { db, program, .. }, Compared { activity, races, .. }) = (context, compared);
        groups.intersect_with(
            &races.contended.iter().flat_map(|own| &own.groups).map(|group| group.0 as usize).collect(),
        );
        let mut sites = FxHashMap::default();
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
        let locksets = BTreeSet::from_iter(accesses().map(|index| activity.accesses[index].0.locks));
        let locksets = locksets.iter().map(|index| (*index, &*activity.locksets[*index as usize]));
        let mut names = FxHashMap::default();
        for lock in locksets.clone().flat_map(|(_, locks)| locks) {
            names.entry((&lock.targets, lock.path)).or_insert_with(|| {
                [naming::held_lock(lock.path, &lock.targets), naming::lock(&lock.place())]
                    .map(Option::unwrap_or_default)
            });
        }
        let named = |locks: &'db Vec<HeldLock>| {
            let named = locks
                .iter()
                .filter(|lock| !lock.is_implicit() && (lock.is_sure || lock.footing >= Footing::Inherited))
                .map(|lock| {
                    (
                        &names[&(&lock.targets, lock.path)],
                        lock.shared,
                        lock.footing,
                        lock.kind.is_pair() && lock.identities.is_empty(),
                    )
                });
            let named = BTreeSet::from_iter(named);
            (named.len(), named)
        };
        let lock = |&([name, key], is_for_reading, footing, is_pair): &(&[String; 2], bool, Footing, bool)| Lock {
            name: name.clone(),
            key: key.clone(),
            is_for_reading,
            footing,
            is_pair,
        };
        let all = Vec::from_iter(locksets.map(|(index, locks)| (index, named(locks))));
        let distinct = BTreeSet::from_iter(all.iter().map(|(_, key)| key)).into_iter().enumerate();
        let distinct =
            BTreeMap::from_iter(distinct.map(|(number, key)| (key, (number, Rc::from_iter(key.1.iter().map(lock))))));
        let lock_names = all.iter().map(|(index, key)| (*index, distinct[key].clone())).collect();
        Self { activity, races, ledger: compared.ledger(context), locations, of_access, lock_names }
    }

    /// For each group and site with a part in some suspicions, its role and the accesses that have it.
    fn roles(&self, suspicions: &[&Suspicion]) -> FxHashMap<(u32, Site), (Role, Vec<u32>)> {
        let mut roles = FxHashMap::default();
        for role in [Role::Blamed, Role::Rival] {
            for &index in suspicions.iter().flat_map(|own| if role == Role::Blamed { &own.blamed } else { &own.rivals })
            {
                let key = (self.races.group_of[index as usize], self.activity.accesses[index as usize].0.site);
                let (known, witnesses) = roles.entry(key).or_insert((role, Vec::new()));
                if *known == role {
                    witnesses.push(index);
                }
            }
        }
        roles
    }

    /// The uses of some groups at some locations, in the order of their places.
    pub fn uses(
        &self,
        groups: &[(u32, Verdict)],
        locations: impl Iterator<Item = usize> + Clone,
        suspicions: &[&Suspicion],
    ) -> Vec<Use> {
        let roles = self.roles(suspicions);
        let mut all = Vec::new();
        for &(group, verdict) in groups {
            for &index in &self.races.groups[group as usize] {
                let Some(rank) = self.of_access[index as usize] else { continue };
                let races = self.ledger.races_at_any(locations.clone(), group, index);
                let known = roles.get(&(group, self.activity.accesses[index as usize].0.site));
                let (role, witnesses) =
                    known.map_or((Role::Bystander, &[][..]), |(role, witnesses)| (*role, witnesses));
                all.push(Entry {
                    rank,
                    index,
                    verdict: if races { verdict } else { verdict.min(Verdict::Guarded) },
                    role,
                    witnesses,
                });
            }
        }
        all.sort_unstable_by_key(|entry| u64::from(entry.rank) << 32 | u64::from(entry.index));
        all.chunk_by(|a, b| a.rank == b.rank).map(|alike| self.joined(alike)).collect()
    }

    /// The threads and locks are those of the worst accesses.
    fn joined(&self, alike: &[Entry<'_>]) -> Use {
        let of = |entry: &Entry<'_>| &self.activity.accesses[entry.index as usize];
        let weight = |entry: &Entry<'_>| (entry.verdict, entry.role);
        let first = alike.iter().fold(&alike[0], |worst, next| if weight(next) > weight(worst) { next } else { worst });
        let worst = alike.iter().filter(|entry| weight(entry) == weight(first));
        let access = &of(first).0;
        let mut threads = FixedBitSet::new();
        let mut locks = &self.lock_names[&access.locks];
        for (other, own) in worst.clone().map(of) {
            threads.union_with(own);
            let held = &self.lock_names[&other.locks];
            if held.0 < locks.0 {
                locks = held;
            }
        }
        if !threads.is_disjoint(&self.activity.threads.near) {
            threads.intersect_with(&self.activity.threads.near);
            threads.grow(self.activity.threads.threads.len());
        }
        Use {
            site: access.site,
            accesses: alike.iter().map(|entry| entry.index).collect(),
            location: self.locations[first.rank as usize],
            rank: first.rank,
            verdict: first.verdict,
            role: first.role,
            witnesses: worst.flat_map(|entry| entry.witnesses).copied().collect(),
            callers: Vec::new(),
            confirmed: false,
            kind: alike.iter().map(|entry| of(entry).0.kind).fold(access.kind, Ord::max),
            atomic: access.atomic,
            by: access.by,
            threads,
            locks: locks.1.clone(),
        }
    }
}
