//! The accesses that may go to many locations, or anywhere in an object.
//!
//! All that counts is whether two classes race. Each class has a *row*, the set
//! of the scattered classes that it races with, which makes the test against all of them one intersection.
//!
//! A location lists the scattered accesses that it races with, if there are only a few. If there are more it lists some, and
//! each is also listed under a [`Heading`]. So every access that may race is in some list, and no list has them all.

use std::collections::BTreeMap;

use fixedbitset::FixedBitSet;
use racelens_domains::Strided;
use racelens_ir::{Symbol, Type};
use rustc_hash::FxHashMap;

use super::classes::{Classes, Facet, Hold};
use super::compare::{Bundle, ByteRange};
use super::{ByteRanges, Cause, Contended, Guarding, Verdict};
use crate::memory::{MemoryLocation, Object, UNBOUNDED};
use crate::{IndexMap, IndexSet};

/// All the rivals of a location or a bundle are listed if no more groups than this may reach it.
const MAX_LISTED: usize = 24;
/// Otherwise so many are.
const EXAMPLES: usize = 2;

/// A group of scattered accesses.
#[derive(Clone, Copy)]
struct Member {
    group: u32,
    /// An index into [`Scattered::classes`].
    class: usize,
}

/// Some of the groups that some accesses race with.
#[derive(Clone, Default)]
struct Rivals {
    groups: IndexSet<u32>,
    /// There are more.
    is_partial: bool,
}

impl Rivals {
    fn add(&mut self, groups: impl Iterator<Item = u32>, is_partial: bool) {
        self.is_partial |= is_partial;
        for group in groups {
            if self.is_partial && self.groups.len() >= EXAMPLES {
                break;
            }
            self.groups.insert(group);
            self.is_partial |= self.groups.len() > MAX_LISTED;
        }
        if self.is_partial {
            self.groups.truncate(EXAMPLES);
        }
    }

    fn is_full(&self) -> bool {
        self.is_partial && self.groups.len() >= EXAMPLES
    }
}

/// What is known so far of the races that a bundle answers for.
struct Listing {
    location: MemoryLocation,
    /// Its own groups that race, and the others.
    racing: Vec<u32>,
    quiet: Vec<Member>,
    rivals: Rivals,
}

/// What some scattered accesses are reported under.
#[derive(PartialEq, Eq, Hash)]
enum Heading {
    /// A bundle with few accesses and few rivals.
    Bundle(u32),
    /// Those that go to one field, which goes by the first object that it is in.
    Field(Type, Strided),
    /// Those of one function that go to one field, in objects whose layout has been lost.
    FieldInFunction(Symbol, u32),
    /// Those of one function that name no field.
    Function(Symbol),
}

/// A scattered range of the object at hand.
pub(super) struct WideRange<'a> {
    location: MemoryLocation,
    range: ByteRange,
    bundles: &'a [u32],
    classes: FixedBitSet,
    /// The classes that race with any of those.
    hit: FixedBitSet,
    /// How many groups it has.
    count: usize,
    /// Its classes that are among these are to be listed under their bundles, with these rivals.
    listed: FixedBitSet,
    rivals: Rivals,
}

/// What one location's accesses have to do with the scattered ones.
#[derive(Default)]
pub(super) struct Hits {
    /// Of both sides.
    pub groups: Vec<u32>,
    pub is_partial: bool,
    /// There is a race in which neither access ends the object's life.
    pub races_while_live: bool,
}

/// The scattered accesses of a program.
pub(super) struct Scattered<'w> {
    bundles: &'w [Bundle],
    /// For each bundle. One that is not scattered has none.
    members: Vec<Vec<Member>>,
    /// Their classes.
    classes: IndexSet<u32>,
    /// Those that do not end an object's life.
    live: FixedBitSet,
    /// By the class.
    rows: FxHashMap<u32, FixedBitSet>,
    /// The classes that each facet rules out a race with.
    facets: FxHashMap<Facet, FixedBitSet>,
    /// For each kind of facet, the classes that have each one.
    by_facet: [IndexMap<Facet, Vec<usize>>; 3],
    /// The classes that have each hold.
    holders: FxHashMap<Hold, FixedBitSet>,
    unions: FxHashMap<u32, (FixedBitSet, FixedBitSet)>,
    listings: IndexMap<u32, Listing>,
}

impl<'w> Scattered<'w> {
    pub fn new(all: &Classes<'_>, bundles: &'w [Bundle], objects: &BTreeMap<Object, ByteRanges>) -> Self {
        let mut members = vec![Vec::new(); bundles.len()];
        let mut classes = IndexSet::default();
        let ranges = objects.values().flatten().filter(|(range, _)| range.scattered);
        for &bundle in ranges.flat_map(|(_, bundles)| bundles) {
            if members[bundle as usize].is_empty() {
                let member = |&(class, group): &(u32, u32)| Member { group, class: classes.insert_full(class).0 };
                members[bundle as usize] = bundles[bundle as usize].groups.iter().map(member).collect();
            }
        }
        let live = (0..classes.len()).filter(|class| !all.all[classes[*class] as usize].ends_life).collect();
        let mut by_facet: [IndexMap<Facet, Vec<usize>>; 3] = Default::default();
        let mut holders: FxHashMap<Hold, FixedBitSet> = FxHashMap::default();
        for (index, &class) in classes.iter().enumerate() {
            for (facet, having) in all.all[class as usize].facets().into_iter().zip(&mut by_facet) {
                having.entry(facet).or_default().push(index);
            }
            for hold in all.holds(class) {
                holders.entry(hold).or_default().grow_and_insert(index);
            }
        }
        Self {
            bundles,
            members,
            classes,
            live,
            by_facet,
            holders,
            rows: FxHashMap::default(),
            facets: FxHashMap::default(),
            unions: FxHashMap::default(),
            listings: IndexMap::default(),
        }
    }

    fn row(&mut self, all: &mut Classes<'_>, class: u32) -> &FixedBitSet {
        self.rows.entry(class).or_insert_with(|| {
            let mut row = FixedBitSet::with_capacity(self.classes.len());
            row.insert_range(..);
            for (facet, others) in all.all[class as usize].facets().into_iter().zip(&self.by_facet) {
                row.difference_with(self.facets.entry(facet).or_insert_with(|| {
                    let apart = others.values().filter(|having| !all.allows_race(facet, self.classes[having[0]]));
                    apart.flatten().copied().collect()
                }));
            }
            for hold in all.holds(class).flat_map(Hold::excluded) {
                if let Some(holders) = self.holders.get(&hold) {
                    row.difference_with(holders);
                }
            }
            row
        })
    }

    /// The groups of a range that have one of some classes.
    fn groups_in<'a>(&'a self, bundles: &'a [u32], classes: &'a FixedBitSet) -> impl Iterator<Item = u32> + 'a {
        let members = bundles.iter().flat_map(|bundle| &self.members[*bundle as usize]);
        members.filter(|member| classes.contains(member.class)).map(|member| member.group)
    }

    /// Compares the scattered ranges of an object with one another, and gives them.
    pub fn enter<'a>(&mut self, all: &mut Classes<'_>, object: Object, ranges: &'a ByteRanges) -> Vec<WideRange<'a>> {
        let mut wide = Vec::new();
        for (&range, bundles) in ranges.iter().filter(|(range, _)| range.scattered) {
            let location = MemoryLocation { object, offsets: range.offsets, size: range.size };
            let mut classes = FixedBitSet::with_capacity(self.classes.len());
            let mut hit = classes.clone();
            let mut count = 0;
            for &bundle in bundles {
                let (own, rows) = self.classes_of(all, bundle);
                classes.union_with(own);
                hit.union_with(rows);
                count += self.members[bundle as usize].len();
            }
            let (listed, rivals) = Default::default();
            wide.push(WideRange { location, range, bundles, classes, hit, count, listed, rivals });
        }
        for own in 0..wide.len() {
            let (mut listed, mut rivals) = (FixedBitSet::new(), Rivals::default());
            for other in wide.iter().filter(|other| other.range.overlaps(wide[own].range)) {
                listed.union_with(&other.hit);
                if !rivals.is_full() && !wide[own].classes.is_disjoint(&other.hit) {
                    rivals.add(self.groups_in(other.bundles, &wide[own].hit), other.count > MAX_LISTED);
                }
            }
            (wide[own].listed, wide[own].rivals) = (listed, rivals);
        }
        wide
    }

    /// The classes of a bundle, and those that race with any of them.
    fn classes_of(&mut self, all: &mut Classes<'_>, bundle: u32) -> &(FixedBitSet, FixedBitSet) {
        if !self.unions.contains_key(&bundle) {
            let classes = FixedBitSet::from_iter(self.members[bundle as usize].iter().map(|member| member.class));
            let mut hit = FixedBitSet::new();
            for class in classes.ones() {
                hit.union_with(self.row(all, self.classes[class]));
            }
            self.unions.insert(bundle, (classes, hit));
        }
        &self.unions[&bundle]
    }

    /// Lists the accesses of an object's scattered ranges that race under their bundles.
    pub fn leave(&mut self, wide: Vec<WideRange<'_>>) {
        for WideRange { location, bundles, listed, rivals, .. } in
            wide.into_iter().filter(|wide| !wide.rivals.groups.is_empty())
        {
            for &bundle in bundles {
                let members = &self.members[bundle as usize];
                let is_listed = |member: &Member| listed.contains(member.class);
                let is_done = |listing: &Listing| listing.quiet.is_empty() && listing.rivals.is_full();
                if self.listings.get(&bundle).is_some_and(is_done) || !members.iter().any(is_listed) {
                    continue;
                }
                let new =
                    || Listing { location, racing: Vec::new(), quiet: members.clone(), rivals: Rivals::default() };
                let listing = self.listings.entry(bundle).or_insert_with(new);
                listing
                    .racing
                    .extend(listing.quiet.extract_if(.., |member| is_listed(member)).map(|member| member.group));
                listing.rivals.add(rivals.groups.iter().copied(), rivals.is_partial);
            }
        }
    }

    /// Compares the accesses to one range, by their classes, with the scattered ones of its object.
    pub fn against(
        &mut self,
        all: &mut Classes<'_>,
        wide: &mut [WideRange<'_>],
        range: ByteRange,
        own: &[(u32, Vec<u32>)],
    ) -> Hits {
        let mut hits = Hits::default();
        let mut wide = Vec::from_iter(wide.iter_mut().filter(|wide| wide.range.overlaps(range)));
        if wide.is_empty() {
            return hits;
        }
        let mut here = FixedBitSet::new();
        for wide in &wide {
            here.union_with(&wide.classes);
        }
        let live = &here & &self.live;
        let mut racing = FixedBitSet::new();
        for (class, groups) in own {
            let ends_life = all.all[*class as usize].ends_life;
            let row = self.row(all, *class);
            if !row.is_disjoint(&here) {
                hits.groups.extend(groups);
                hits.races_while_live |= !ends_life && !row.is_disjoint(&live);
                racing.union_with(row);
            }
        }
        wide.retain(|wide| !wide.classes.is_disjoint(&racing));
        hits.is_partial = wide.iter().map(|wide| wide.count).sum::<usize>() > MAX_LISTED;
        let examples = Vec::from_iter(hits.groups.iter().copied().take(EXAMPLES));
        // An access to the live object tells more than its end does.
        let [mut live, mut ending] = [racing.clone(), racing.clone()];
        live.intersect_with(&self.live);
        ending.difference_with(&self.live);
        let this = &*self;
        let rivals = [&live, &ending].into_iter().flat_map(|classes| {
            wide.iter()
                .filter(|wide| !wide.classes.is_disjoint(classes))
                .flat_map(|wide| this.groups_in(wide.bundles, classes))
        });
        hits.groups.extend(rivals.take(if hits.is_partial { EXAMPLES } else { usize::MAX }));
        if hits.is_partial {
            for wide in wide {
                wide.listed.union_with(&racing);
                wide.rivals.add(examples.iter().copied(), true);
            }
        }
        hits
    }

    /// `function` gives the one that a group's first access is in.
    pub fn finish(self, function: impl Fn(u32) -> Symbol) -> Vec<Contended> {
        let mut all: IndexMap<Heading, Contended> = IndexMap::default();
        let mut listed = FixedBitSet::new();
        for (bundle, Listing { location, racing, rivals, .. }) in self.listings {
            let Bundle { is_mixed, is_by_field, .. } = self.bundles[bundle as usize];
            let is_partial = rivals.is_partial || racing.len() > MAX_LISTED;
            let is_one_field = is_by_field
                && location.offsets != Strided::ANYWHERE
                && location.size < UNBOUNDED
                && location.object.ty.record().is_some();
            let is_mixed = if is_partial { !is_one_field } else { is_mixed };
            for group in racing {
                let heading = match is_partial {
                    false => Heading::Bundle(bundle),
                    true if listed.contains(group as usize) => continue,
                    true if is_mixed && is_by_field => Heading::FieldInFunction(function(group), bundle),
                    true if is_mixed => Heading::Function(function(group)),
                    true => Heading::Field(location.object.ty, location.offsets),
                };
                listed.grow_and_insert(group as usize);
                let cause = Some(Cause { index: all.len() as u32, is_mixed, group });
                let rivals = rivals.groups.iter().take(if is_partial { EXAMPLES } else { usize::MAX });
                let contended = all.entry(heading).or_insert_with(|| Contended {
                    location,
                    verdict: Verdict::Racy,
                    groups: rivals.map(|group| (*group, Verdict::Racy)).collect(),
                    is_partial,
                    guarding: Guarding::Missing,
                    cause,
                    is_collateral: false,
                });
                contended.groups.push((group, Verdict::Racy));
            }
        }
        for Contended { groups, .. } in all.values_mut() {
            groups.sort_unstable();
            groups.dedup();
        }
        all.into_values().collect()
    }
}
