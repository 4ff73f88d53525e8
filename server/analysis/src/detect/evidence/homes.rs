//! Gives each blamed access one location to be shown at, of all those that its pointer may lead to.

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;

use super::Suspicion;
use super::judge::Charge;
use crate::IndexMap;
use crate::detect::races::Races;
use crate::locksets::contexts::Activity;
use crate::memory::Slot;

/// For the group of each blamed access, the locations at which it races and that have names of their own.
fn locations_by_group(races: &Races, charges: &[Charge]) -> FxHashMap<usize, Vec<usize>> {
    let blamed = charges.iter().flat_map(|charge| &charge.blamed);
    let mut all =
        FxHashMap::from_iter(blamed.map(|(access, _)| (races.group_of[*access as usize] as usize, Vec::new())));
    for (location, contended) in races.contended.iter().enumerate().filter(|(_, own)| own.cause.is_none()) {
        for group in contended.racing_groups() {
            all.entry(group).and_modify(|locations: &mut Vec<usize>| locations.push(location));
        }
    }
    all
}

/// Whether a location is a datum, perhaps as a part of a larger struct.
fn is_at(races: &Races, location: usize, datum: Slot) -> bool {
    Slot::of_location(races.contended[location].location).is_some_and(|own| {
        std::iter::once(own).chain(own.in_structs()).any(|own| own.overlaps(datum) && own.size <= datum.size)
    })
}

/// Leaves out the accesses that race nowhere.
fn keep_racing(races: &Races, charges: &mut Vec<Charge>) {
    let racing = FixedBitSet::from_iter(races.contended.iter().flat_map(|contended| contended.racing_groups()));
    let may_race = |access: &u32| racing.contains(races.group_of[*access as usize] as usize);
    charges.retain_mut(|charge| {
        charge.blamed.retain(|(own, rival)| may_race(own) && may_race(rival));
        charge.rivals.retain(may_race);
        !charge.blamed.is_empty()
    });
}

pub(super) fn suspicions(activity: &Activity, races: &Races, mut charges: Vec<Charge>) -> Vec<Suspicion> {
    keep_racing(races, &mut charges);
    let by_group = locations_by_group(races, &charges);
    let mut suspicions = Vec::new();
    for Charge { datum, reason, blamed, rivals } in charges {
        let mut homes = IndexMap::<Option<usize>, Vec<u32>>::default();
        let mut by_site = FxHashMap::default();
        for (access, rival) in blamed {
            let home = *by_site.entry(activity.accesses[access as usize].0.site).or_insert_with(|| {
                let locations = by_group[&(races.group_of[access as usize] as usize)].iter().copied();
                let fitting = locations.filter(|location| {
                    races.contended[*location].is_racing(races.group_of[rival as usize])
                        && is_at(races, *location, datum)
                });
                fitting.min_by_key(|location| {
                    let own = races.contended[*location].location;
                    (
                        !homes.contains_key(&Some(*location)),
                        Slot::of_location(own) != Some(datum),
                        own.object.is_outside(),
                    )
                })
            });
            homes.entry(home).or_default().push(access);
        }
        // A field of a type is one cause too, wherever the structs lie.
        if homes.len() > 1 && datum.variable().is_none() {
            let all = Vec::from_iter(homes.values().flatten().copied());
            let has_all =
                |home: &usize| all.iter().all(|own| races.contended[*home].is_racing(races.group_of[*own as usize]));
            let are_variables =
                homes.keys().all(|home| home.is_some_and(|own| races.contended[own].location.object.unique));
            if !are_variables {
                homes = IndexMap::from_iter([(homes.keys().flatten().copied().find(has_all), all)]);
            }
        }
        let suspicion = |(location, blamed)| Suspicion { datum, reason, location, blamed, rivals: rivals.clone() };
        suspicions.extend(homes.into_iter().map(suspicion));
    }
    suspicions
}
