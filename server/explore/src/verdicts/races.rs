//! Which of the open races an execution shows.

use racelens_analysis::Site;
use racelens_analysis::detect::races::Contended;
use racelens_analysis::memory::{MemoryLocation, Origin, occurrences};
use racelens_domains::Strided;
use racelens_ir::Type;

use crate::{Exploration, Fault, Owner, Witness};

#[derive(Clone, Copy)]
pub struct SeenRace<'a> {
    pub sites: [Site; 2],
    owner: Owner,
    /// Absent if the run may not be real.
    pub witness: Option<&'a Witness>,
}

fn is_part_of_either(a: Type, b: Type) -> bool {
    !occurrences(a, b).is_empty() || !occurrences(b, a).is_empty()
}

impl<'a> SeenRace<'a> {
    /// Whether it may be on a location.
    pub fn is_on(&self, contended: &Contended) -> bool {
        let MemoryLocation { object, offsets, size } = contended.location;
        let is_object = match (self.owner, &object.origin) {
            (Owner::Global(own), Origin::Global(other)) => own == *other,
            (Owner::Local { function, name }, Origin::Local { function: other, name: other_name, .. }) => {
                (function, name) == (*other, *other_name)
            }
            (Owner::Heap | Owner::Other, Origin::Heap(_) | Origin::Merged(_)) | (_, Origin::Outside(..)) => true,
            // Its offsets are not those in the memory that it lies in.
            (_, Origin::Reused(_)) => return true,
            _ => false,
        };
        let Some(spot) = self.witness.and_then(|witness| witness.subject).filter(|_| contended.cause.is_none()) else {
            return is_object;
        };
        let overlaps = |offsets: Strided| offsets.overlaps(size, Strided::at(spot.offset as i64), spot.size);
        let seen_type = spot.ty.filter(|ty| ty.is_aggregate() && object.ty.is_aggregate());
        is_object
            && match seen_type {
                // An outside object may be a part of the one that the execution has.
                Some(ty) if object.is_outside() && !ty.is_compatible(object.ty) => {
                    let within = |start: Strided| offsets.exact().is_none_or(|offset| overlaps(start.shift(offset)));
                    occurrences(ty, object.ty).into_iter().any(within)
                }
                Some(ty) if object.is_outside() => overlaps(offsets.spread(ty.size().unwrap_or(1), None)),
                None if object.is_outside() && object.ty.record().is_none() => true,
                Some(ty) if object.is_heap() && !is_part_of_either(ty, object.ty) => false,
                _ => overlaps(offsets),
            }
    }

    /// The execution that confirms a race at one of some locations. `is_shared` says that there is evidence that threads share the data.
    pub fn confirms(&self, locations: &[&Contended], is_shared: bool) -> Option<&'a Witness> {
        // Callers that we made up show nothing of data that may not be meant to be shared.
        let counts = |witness: &&Witness| !witness.harnessed || is_shared;
        self.witness.filter(|witness| counts(witness) && locations.iter().any(|location| self.is_on(location)))
    }
}

impl Exploration {
    pub fn races(&self) -> impl Iterator<Item = SeenRace<'_>> {
        self.faults.iter().filter_map(|(fault, witness)| match *fault {
            Fault::Race(sites, spot) => Some(SeenRace { sites, owner: spot.owner, witness: witness.as_ref() }),
            _ => None,
        })
    }

    /// Whether every execution has been tried, and none has a race between two of some sites.
    pub fn rules_out_races(&self, sites: &[Site]) -> bool {
        sites.iter().all(|site| self.covers(*site))
            && !self.races().any(|race| race.sites.iter().all(|site| sites.contains(site)))
    }
}
