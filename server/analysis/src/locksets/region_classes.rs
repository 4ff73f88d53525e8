//! Which regions stay apart, and which keep to one element or one instance of their root, after Seidl and Vojdani.
//!
//! Regions that a store links are merged. If the two have different indices, or belong to different instances of a root, then
//! an object may be reached by either, and the index or the instance no longer says which lock guards it. Where one side of a
//! link is not known, all that the other side reaches has no region at all.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;
use racelens_ir::{Kind, Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use crate::locksets::summary::regions::{Link, LinkKind, Region, is_root};
use crate::locksets::summary::value::{Address, Atom, Index};
use crate::locksets::summary::{self, HeapNotes};
use crate::memory::{Move, Object, PointsToSet};
use crate::{IndexSet, memory};

/// The outermost array that some bytes of an object are in, or else just their offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Family {
    pub start: i64,
    /// Zero if it is no array.
    pub stride: u64,
}

fn family(object: Object, offset: i64) -> Option<Family> {
    let (mut ty, mut start) = (object.ty, 0);
    let is_open = ty
        .record()
        .and_then(|record| record.fields.last())
        .is_some_and(|last| last.ty.size().is_none_or(|size| size == 0));
    if object.is_heap() && !is_open && !ty.is_array() && object.size != ty.size() {
        return Some(Family { start, stride: ty.size().filter(|size| *size > 0)? });
    }
    loop {
        match *ty.kind() {
            Kind::Array(element, _) => return Some(Family { start, stride: element.size().filter(|size| *size > 0)? }),
            Kind::Record(ref record) => {
                let holds = |field: &&racelens_ir::types::Field| {
                    let inner = offset - start - field.offset as i64;
                    inner >= 0 && field.size().filter(|size| *size > 0).is_none_or(|size| inner < size as i64)
                };
                let field = record.fields.iter().find(holds)?;
                (ty, start) = (field.ty, start + field.offset as i64);
            }
            _ => return (offset >= start && ty.size().is_some()).then_some(Family { start, stride: 0 }),
        }
    }
}

/// The family of each target.
fn families(targets: &PointsToSet) -> Option<Vec<(Object, Family)>> {
    let of = |target: &crate::memory::Target| {
        let offsets = target.position.offsets();
        let object = target.object;
        if object.is_outside() {
            return None;
        }
        let family = family(object, offsets.base())?;
        let is_inside =
            offsets.strides().next().is_none() || (family.stride > 0 && offsets != racelens_domains::Strided::ANYWHERE);
        is_inside.then_some((object, family))
    };
    targets.iter().map(of).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
}

/// Which element of its [`Family`] an address is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Element {
    /// It is in no array.
    Only,
    /// An atom, or none, plus a constant.
    At(Option<Atom>, i64),
    Unknown,
}

/// Which element of which instance of an object an address is in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ElementRef {
    pub anchor: Result<Object, Atom>,
    pub family: Family,
    pub element: Element,
    /// The offset in the element. It is absent if there is another index inside.
    pub within: Option<i64>,
}

pub(crate) fn element_ref(address: &Address, targets: &PointsToSet) -> Option<ElementRef> {
    let linear = address.linear()?;
    let all = families(targets)?;
    let root = address.root_targets();
    let family = Some(all[0].1).filter(|first| all.iter().all(|other| other.1 == *first))?;
    let stride = family.stride as i64;
    // A pointer to some element stands for its index.
    let (base, implicit) = match (linear.root, root.offset(), &root[..]) {
        (Ok(_), ..) => (Some(0), None),
        (_, Some(offset), _) => (Some(offset), None),
        (Err(atom), _, [only]) if only.position.offsets().strides().eq([family.stride]) => {
            (Some(only.position.offsets().base()), Some(atom))
        }
        _ => (None, None),
    };
    let anchor = match all[..] {
        [(object, _)] if object.unique => Ok(object),
        _ => linear.root,
    };
    let is_shifted_inside = address.moves.iter().any(|step| match *step {
        Move::Element { index: Index::Atom(_, plus), stride, .. } => plus != 0 && stride < family.stride,
        Move::Advance { index: Index::Atom(..), stride } => stride < family.stride,
        _ => false,
    });
    let (element, within) = match base.zip(linear.terms.as_ref()) {
        _ if stride == 0 => (Element::Only, Some(0)),
        Some((base, terms)) if !is_shifted_inside => {
            let offset = base + linear.offset - family.start;
            let outer = terms.iter().filter(|term| term.1 >= family.stride);
            let within = if outer.clone().count() == terms.len() { Some(offset.rem_euclid(stride)) } else { None };
            match (&Vec::from_iter(outer)[..], implicit) {
                ([], atom) => (Element::At(atom, offset.div_euclid(stride)), within),
                ([(atom, own)], None) if *own == family.stride => {
                    (Element::At(Some(*atom), offset.div_euclid(stride)), within)
                }
                _ => (Element::Unknown, None),
            }
        }
        _ => (Element::Unknown, None),
    };
    Some(ElementRef { anchor, family, element, within })
}

/// A place that owns a region. A class is known by the first of them. An entered root has one place for all its families.
pub type RegionRoot = (Object, Option<Family>);

/// Regions that links have merged, and whether their indices and instances still tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RegionClass {
    pub first: RegionRoot,
    pub mixes_indices: bool,
    pub mixes_instances: bool,
}

/// What the whole program does to regions and to the tokens of its allocations.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Regions {
    /// One that is absent has only its own place.
    linked: BTreeMap<RegionRoot, RegionClass>,
    entered: FxHashSet<Object>,
    pub regionless: FxHashSet<Object>,
    /// The allocations whose tokens prove nothing, and those for which lending proves nothing either.
    pub copied: FxHashSet<Object>,
    pub left: FxHashSet<Object>,
}

impl Regions {
    fn places(&self, targets: &PointsToSet) -> Option<Vec<RegionRoot>> {
        let place = |(object, family)| (object, if self.entered.contains(&object) { None } else { Some(family) });
        Some(families(targets)?.into_iter().map(place).collect())
    }

    pub fn is_entered(&self, root: Object) -> bool {
        self.entered.contains(&root)
    }

    /// The regions that the pointers stored at some targets may lead into.
    pub(crate) fn of(&self, targets: &PointsToSet) -> Option<Vec<RegionClass>> {
        let region = |first: RegionRoot| {
            let is_astray = self.regionless.contains(&first.0);
            self.linked.get(&first).copied().unwrap_or(RegionClass {
                first,
                mixes_indices: is_astray,
                mixes_instances: is_astray,
            })
        };
        Some(self.places(targets)?.into_iter().map(region).collect())
    }
}

#[salsa::tracked(returns(as_ref))]
fn notes<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<HeapNotes> {
    summary::summary(db, program, function).map(|summary| summary.notes.clone())
}

/// Merges the roots of regions, link by link.
struct Merger {
    places: IndexSet<RegionRoot>,
    sets: UnionFind<usize>,
    mixed: Vec<Mixing>,
}

/// What a link to one of the [`Merger::places`] makes its class mix up.
struct Mixing {
    index: usize,
    indices: bool,
    instances: bool,
}

impl Merger {
    fn index(&mut self, place: RegionRoot) -> usize {
        let (index, is_new) = self.places.insert_full(place);
        if is_new {
            self.sets.new_set();
        }
        index
    }

    /// Says whether both sides are known.
    fn link(&mut self, regions: &Regions, link: &Link) -> bool {
        let [(Some(Region::Slot(a)), _), (Some(Region::Slot(b)), _)] = &link.sides else { return false };
        let targets = [a, b].map(|address| address.targets());
        let (Some(own), Some(theirs)) = (regions.places(&targets[0]), regions.places(&targets[1])) else {
            return false;
        };
        let elements = element_ref(a, &targets[0]).zip(element_ref(b, &targets[1]));
        let is_one_instance = elements.is_some_and(|(a, b)| a.anchor == b.anchor);
        let is_one_index = elements.is_some_and(|(a, b)| a.element == b.element && a.element != Element::Unknown);
        let pairs = own.iter().flat_map(|a| theirs.iter().map(move |b| (*a, *b)));
        for (a, b) in pairs.filter(|(a, b)| !is_one_instance || a.0 == b.0) {
            let a = self.index(a);
            let b = self.index(b);
            self.sets.union(a, b);
            self.mixed.push(Mixing { index: a, indices: !is_one_index, instances: !is_one_instance });
        }
        true
    }
}

#[salsa::tracked]
pub fn regions<'db>(db: &'db dyn Db, program: Program<'db>) -> Regions {
    let solution = memory::solution(db, program);
    let mut regions = Regions::default();
    let all = Vec::from_iter(solution.reachable.iter().filter_map(|function| notes(db, program, *function)));
    let mut merger = Merger { places: IndexSet::default(), sets: UnionFind::new(0), mixed: Vec::new() };
    let mut entries = BTreeMap::new();
    for (targets, strays) in all.iter().flat_map(|notes| &notes.entered) {
        for target in targets.iter().filter(|target| is_root(db, program, target.object)) {
            let own = families(&[*target].into_iter().collect()).map(|families| families[0].1);
            let is_mixed = *strays || own.is_none() || *entries.entry(target.object).or_insert(own) != own;
            let place = merger.index((target.object, None));
            merger.mixed.push(Mixing { index: place, indices: is_mixed, instances: false });
            regions.entered.insert(target.object);
        }
    }
    // No caller takes over the links of a thread's function.
    let first_links = solution.entry_points.iter().filter_map(|function| summary::effect(db, program, *function));
    let mut lost = IndexSet::default();
    for link in all.iter().flat_map(|notes| &notes.links).chain(first_links.flat_map(|effect| &effect.links)) {
        let matters = link.kind == LinkKind::Holds
            || link.sides[1].1.iter().any(|target| regions.entered.contains(&target.object));
        if matters && !merger.link(&regions, link) {
            let is_trusted = link.sides.iter().any(|side| side.0.is_none());
            lost.extend(link.sides[usize::from(is_trusted)..].iter().map(|side| &side.1));
        }
    }
    let objects = |sets: &mut dyn Iterator<Item = &PointsToSet>| -> IndexSet<Object> {
        sets.collect::<IndexSet<_>>()
            .into_iter()
            .flat_map(|targets| targets.iter().map(|target| target.object))
            .collect()
    };
    let scattered = objects(&mut all.iter().flat_map(|notes| &notes.scattered));
    let scattered = Vec::from_iter(solution.reach_from(scattered));
    let lost = objects(&mut lost.into_iter());
    regions.regionless = solution.reach_from(lost.clone()).chain(lost).chain(scattered.iter().copied()).collect();
    regions.left = objects(&mut all.iter().flat_map(|notes| &notes.left)).into_iter().collect();
    regions.copied = objects(&mut all.iter().flat_map(|notes| &notes.copied)).into_iter().chain(scattered).collect();
    let mut merged = BTreeMap::new();
    for (index, &place) in merger.places.iter().enumerate() {
        let region = merged.entry(merger.sets.find(index)).or_insert(RegionClass {
            first: place,
            mixes_indices: false,
            mixes_instances: false,
        });
        region.first = region.first.min(place);
        if regions.regionless.contains(&place.0) {
            merger.mixed.push(Mixing { index, indices: true, instances: true });
        }
    }
    for &Mixing { index, indices, instances } in &merger.mixed {
        merged.entry(merger.sets.find(index)).and_modify(|region| {
            region.mixes_indices |= indices;
            region.mixes_instances |= instances;
        });
    }
    regions.linked =
        merger.places.iter().enumerate().map(|(index, place)| (*place, merged[&merger.sets.find(index)])).collect();
    regions
}
