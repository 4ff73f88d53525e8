//! Finds the units that some others need, as a linker takes members from an archive.

use std::cmp::Reverse;
use std::collections::VecDeque;

use racelens_syntax::items::Strength;
use racelens_syntax::{Db, Name, Unit};
use rustc_hash::{FxHashMap, FxHashSet};

use super::builds::distinct;
use super::{Member, Need, Variant, is_executable, mains};
use crate::program::{Project, defined, imports};

/// For each name, the units with no `main` that define it.
#[salsa::tracked]
fn providers(db: &dyn Db, project: Project) -> FxHashMap<Name, Vec<Unit>> {
    let mut providers: FxHashMap<Name, Vec<Unit>> = FxHashMap::default();
    for &unit in distinct(db, project).units.iter().filter(|unit| !mains(db, project).contains(unit)) {
        for export in defined(db, unit).filter(|export| export.declared.strength > Strength::StandIn) {
            providers.entry(export.declared.name).or_default().push(unit);
        }
    }
    providers
}

/// For each name that no unit without a `main` defines, those with one that do.
#[salsa::tracked]
fn providing_mains(db: &dyn Db, project: Project) -> FxHashMap<Name, Vec<Unit>> {
    let mut providing: FxHashMap<Name, Vec<Unit>> = FxHashMap::default();
    for &main in mains(db, project) {
        for name in defined(db, main).map(|export| export.declared.name) {
            if !providers(db, project).contains_key(&name) {
                providing.entry(name).or_default().push(main);
            }
        }
    }
    providing
}

/// How well a unit suits a program, by the names of `main` files that it needs. The best is the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// It needs a name of this program's, so it was written for it.
    Own,
    Neutral,
    /// It needs one that only other programs have, so the link would fail.
    Foreign,
}

/// The fit of a unit, with all that it surely brings, in the program that starts with `first`.
fn fit(db: &dyn Db, project: Project, unit: Unit, first: Unit) -> Fit {
    let (mut pending, mut seen) = (vec![unit], FxHashSet::from_iter([unit]));
    let mut fit = Fit::Neutral;
    while let Some(unit) = pending.pop() {
        for name in imports(db, unit) {
            match providing_mains(db, project).get(name) {
                Some(mains) if mains.contains(&first) => fit = Fit::Own,
                Some(_) => return Fit::Foreign,
                None => {}
            }
            if let Some(&[only]) = providers(db, project).get(name).map(Vec::as_slice)
                && seen.insert(only)
            {
                pending.push(only);
            }
        }
    }
    fit
}

/// The unit to take for a name that several define.
fn choose(db: &dyn Db, project: Project, candidates: &[Unit], members: &[Member], variant: Variant) -> Unit {
    let (builds, first) = (distinct(db, project), members[0].unit);
    let in_use = FxHashSet::from_iter(members.iter().flat_map(|member| builds.targets(member.unit)));
    let rank = |unit: Unit| {
        let targets = builds.targets(unit);
        let is_anothers = !targets.is_empty() && targets.iter().all(|target| is_executable(db, project, *target));
        let is_apart = !targets.iter().any(|target| in_use.contains(target));
        let [own, theirs] = [first, unit].map(|unit| unit.file(db).path(db).components());
        let nearness = own.zip(theirs).take_while(|(a, b)| a == b).count();
        (is_anothers, fit(db, project, unit, first), is_apart, Reverse(nearness))
    };
    let ranks = Vec::from_iter(candidates.iter().map(|unit| rank(*unit)));
    let best = ranks.iter().min();
    let tied =
        Vec::from_iter(candidates.iter().zip(&ranks).filter(|(_, own)| Some(*own) == best).map(|(unit, _)| *unit));
    // The library of a target that is passed over is a program of its own.
    let is_open = tied.iter().all(|unit| builds.targets(*unit).is_empty());
    if is_open { variant.of(&tied) } else { None }.unwrap_or(tied[0])
}

/// Adds what some members need. A name that several units define waits until the others are resolved. `brings` gives the
/// members that come with a unit, itself included.
pub(super) fn with_needed(
    db: &dyn Db,
    project: Project,
    mut members: Vec<Member>,
    variant: Variant,
    brings: impl Fn(Unit, Need) -> Vec<Member>,
) -> Vec<Member> {
    let (mut taken, mut next) = (FxHashSet::from_iter(members.iter().map(|member| member.unit)), 0);
    let (mut needed, mut ambiguous) = (VecDeque::new(), VecDeque::new());
    loop {
        for member in &members[next..] {
            for &name in imports(db, member.unit) {
                let Some(candidates) = providers(db, project).get(&name) else { continue };
                let queue = if candidates.len() == 1 { &mut needed } else { &mut ambiguous };
                queue.push_back((Need { name, user: member.unit }, candidates));
            }
        }
        next = members.len();
        let Some((need, candidates)) = needed.pop_front().or_else(|| ambiguous.pop_front()) else { return members };
        let unit = match candidates[..] {
            _ if candidates.iter().any(|candidate| taken.contains(candidate)) => continue,
            [only] => only,
            _ => choose(db, project, candidates, &members, variant),
        };
        members.extend(brings(unit, need).into_iter().filter(|member| taken.insert(member.unit)));
    }
}
