//! Which locations a user takes for one, so that their races make one finding.

use std::collections::BTreeSet;

use racelens_analysis::detect::races::{Contended, Races, Verdict};
use racelens_analysis::locksets::contexts::Activity;
use racelens_analysis::locksets::summary::Accessor;
use racelens_analysis::memory::{MemoryLocation, Object, Origin, Slot, UNBOUNDED};
use racelens_domains::Strided;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Compared;
use crate::findings::Context;
use crate::{Code, mentions, naming};

/// The fields of a struct make one finding only if that has no more accesses than this.
const MAX_COLLATERAL: usize = 128;

/// A local struct goes by its type at a location with more possible accesses than this. So many are those to any such struct.
const MAX_OF_LOCAL: usize = 128;

/// The fields of an object that race only with accesses to more of it.
#[derive(Default)]
struct Collateral {
    subjects: BTreeSet<Option<String>>,
    groups: BTreeSet<usize>,
}

/// What a user takes for one location. That is one field of a struct type, wherever the struct is allocated.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Subject {
    pub name: Option<String>,
    /// Absent if it goes by its type.
    origin: Option<&'static Origin>,
}

impl Subject {
    pub fn of(location: MemoryLocation) -> Self {
        let name = naming::subject(location, "");
        let is_by_type = name.is_some() && (location.object.is_heap() || location.object.is_outside());
        Self { name, origin: (!is_by_type).then_some(&location.object.get().origin) }
    }
}

/// The locations that go by more than themselves.
pub(super) struct Subjects {
    /// Where one access to a whole struct is all that several fields race with, they make one finding.
    collateral: FxHashSet<Object>,
    /// The locations of local structs that go by their type.
    crowded: FxHashSet<MemoryLocation>,
    racy: FxHashMap<Object, Vec<MemoryLocation>>,
    /// Where a struct lies behind a header in its allocation, its offsets there are not those of its fields.
    shifted: FxHashMap<MemoryLocation, MemoryLocation>,
}

impl Subjects {
    pub fn new(context: &mut Context<'_>, Compared { activity, races, evidence }: Compared<'_>) -> Self {
        let mut collateral = FxHashMap::<Object, Collateral>::default();
        for contended in races.contended.iter().filter(|contended| contended.is_collateral) {
            let own = collateral.entry(contended.location.object).or_default();
            own.subjects.insert(naming::subject(contended.location, ""));
            own.groups.extend(contended.racing_groups());
        }
        collateral
            .retain(|_, own| own.subjects.len() > 1 && accesses(races, own.groups.iter().copied()) <= MAX_COLLATERAL);
        let mut racy = FxHashMap::<Object, Vec<MemoryLocation>>::default();
        let mut crowded = FxHashSet::default();
        for contended in races.contended.iter().filter(|own| own.verdict > Verdict::Guarded && own.cause.is_none()) {
            racy.entry(contended.location.object).or_default().push(contended.location);
            if is_crowded(races, contended) {
                crowded.insert(contended.location);
            }
        }
        for location in evidence.suspicions.iter().filter_map(|suspicion| suspicion.location) {
            crowded.remove(&races.contended[location].location);
        }
        // A comment on the variable is about it alone.
        crowded.retain(|location| {
            let variable = Vec::from_iter(mentions::variable_of(context.db, context.program, location.object));
            !context.allows.silences_declaration(Code::DataRace, &variable)
        });
        Self { collateral: collateral.into_keys().collect(), crowded, racy, shifted: shifted(activity, races) }
    }

    /// The location that a finding is named after.
    pub fn location_of(&self, contended: &Contended) -> MemoryLocation {
        match contended.location {
            location
                if contended.cause.is_none()
                    && let Some(field) = self.shifted.get(&location) =>
            {
                *field
            }
            location if contended.cause.is_none() && self.crowded.contains(&location) => location.in_any_of_its_type(),
            location if contended.is_collateral && self.collateral.contains(&location.object) => whole(location),
            location if contended.verdict > Verdict::Guarded && contended.cause.is_none() => {
                array_of(location, &self.racy[&location.object])
            }
            location => location,
        }
    }
}

/// The locations at which all accesses name one field of the object's own type, and not the one that is at its offset.
fn shifted(activity: &Activity, races: &Races) -> FxHashMap<MemoryLocation, MemoryLocation> {
    let mut all = FxHashMap::default();
    for contended in races.contended.iter().filter(|own| own.cause.is_none() && own.location.object.is_reused) {
        let accesses = contended.racing_groups().map(|group| &activity.accesses[races.groups[group][0] as usize].0);
        let mut slots = accesses.filter(|access| access.by == Accessor::Code).map(|access| access.clues.slot);
        let Some(Some(slot)) = slots.next() else { continue };
        let is_elsewhere =
            Slot::of_location(contended.location).is_some_and(|own| own.holder == slot.holder && !own.overlaps(*slot));
        if is_elsewhere && slots.all(|other| other == Some(slot)) {
            all.insert(contended.location, slot.location());
        }
    }
    all
}

fn accesses(races: &Races, groups: impl Iterator<Item = usize>) -> usize {
    groups.map(|group| races.groups[group].len()).sum()
}

fn is_crowded(races: &Races, contended: &Contended) -> bool {
    let object = contended.location.object;
    matches!(object.origin, Origin::Local { .. })
        && object.ty.record().is_some_and(|record| record.tag.or(record.alias).is_some())
        && accesses(races, contended.racing_groups()) > MAX_OF_LOCAL
}

/// An element goes by its array, if that races too.
fn array_of(element: MemoryLocation, racy: &[MemoryLocation]) -> MemoryLocation {
    let name = naming::subject(element, "").unwrap_or_default();
    let Some((array, rest)) = name.split_once('[').and_then(|(array, rest)| Some((array, rest.split_once(']')?.1)))
    else {
        return element;
    };
    let wider = racy.iter().copied().filter(|other| other.offsets.overlaps(other.size, element.offsets, element.size));
    let called =
        |wanted: &str| wider.clone().find(|other| naming::subject(*other, "").is_some_and(|name| name == wanted));
    called(array).or_else(|| called(&format!("{array}[*]{rest}"))).unwrap_or(element)
}

fn whole(location: MemoryLocation) -> MemoryLocation {
    MemoryLocation { offsets: Strided::at(0), size: UNBOUNDED, ..location }
}
