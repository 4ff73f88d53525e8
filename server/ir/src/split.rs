//! Groups a project's translation units into executables and libraries.
//!
//! Files that do not call each other may still share what their callers hand them. So they are kept apart only where they can't
//! be linked together, or where the build says that they are not.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::hash::Hash;

use racelens_syntax::items::{Role, Strength};
use racelens_syntax::{Db, Name, Unit};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::program::{Program, Project, Root, defined, imports};

#[salsa::tracked]
fn mains(db: &dyn Db, project: Project) -> Vec<Unit> {
    let has_main = |unit: &Unit| defined(db, *unit).any(|export| export.declared.name == "main");
    project.units(db).iter().copied().filter(has_main).collect()
}

/// One for each `main`, and then the libraries.
pub fn programs(db: &dyn Db, project: Project) -> Vec<Program<'_>> {
    let executables: Vec<_> = match &mains(db, project)[..] {
        &[main] => [Root::Whole].into_iter().chain(has_clash(db, project).then_some(Root::Main(main))).collect(),
        mains => mains.iter().map(|unit| Root::Main(*unit)).collect(),
    };
    let libraries = match &libraries(db, project)[..] {
        [_] if executables.is_empty() => vec![Root::Whole],
        all => all.iter().map(|units| Root::Library(units[0])).collect(),
    };
    executables.into_iter().chain(libraries).map(|root| Program::new(db, project, root, None)).collect()
}

/// For each name, the units with no `main` that define it.
#[salsa::tracked]
fn providers(db: &dyn Db, project: Project) -> FxHashMap<Name, Vec<Unit>> {
    let mut providers: FxHashMap<Name, Vec<Unit>> = FxHashMap::default();
    for &unit in project.units(db).iter().filter(|unit| !mains(db, project).contains(unit)) {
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

/// Adds what some units need, as a linker takes members from an archive. A name that several define waits until the others are
/// resolved, and then goes to the unit that fits best, or else the nearest. `brings` gives the units that come with one, and
/// none if it can't be had.
fn link(db: &dyn Db, project: Project, mut units: Vec<Unit>, brings: impl Fn(Unit) -> Vec<Unit>) -> Vec<Unit> {
    let (mut taken, mut next) = (FxHashSet::from_iter(units.iter().copied()), 0);
    let first = units[0];
    let distance = |unit: Unit| {
        let [own, theirs] = [first, unit].map(|unit| unit.file(db).path(db).components());
        Reverse(own.zip(theirs).take_while(|(a, b)| a == b).count())
    };
    let mut needed: VecDeque<&[Unit]> = VecDeque::new();
    let mut ambiguous: VecDeque<&[Unit]> = VecDeque::new();
    loop {
        for &unit in &units[next..] {
            for candidates in imports(db, unit).iter().filter_map(|name| providers(db, project).get(name)) {
                let queue = if candidates.len() == 1 { &mut needed } else { &mut ambiguous };
                queue.push_back(candidates);
            }
        }
        next = units.len();
        let Some(candidates) = needed.pop_front().or_else(|| ambiguous.pop_front()) else { return units };
        let best = match *candidates {
            _ if candidates.iter().any(|candidate| taken.contains(candidate)) => None,
            [only] => Some(only),
            _ => candidates.iter().copied().min_by_key(|unit| (fit(db, project, *unit, first), distance(*unit))),
        };
        units.extend(best.into_iter().flat_map(&brings).filter(|unit| taken.insert(*unit)));
    }
}

#[salsa::tracked]
fn executable(db: &dyn Db, project: Project, main: Unit) -> Vec<Unit> {
    let (targets, mains) = (project.targets(db), mains(db, project));
    let is_fellow =
        |unit: &&Unit| **unit != main && targets.get(&main).is_some_and(|own| targets.get(unit) == Some(own));
    let fellows = project.units(db).iter().filter(is_fellow).filter(|_| !mains.iter().any(|other| is_fellow(&other)));
    link(db, project, [main].into_iter().chain(fellows.copied()).collect(), |unit| vec![unit])
}

fn grouped<K: Eq + Hash>(units: Vec<Unit>, key: impl Fn(Unit) -> K) -> Vec<Vec<Unit>> {
    let (mut positions, mut groups) = (FxHashMap::default(), Vec::<Vec<Unit>>::new());
    for unit in units {
        let position = *positions.entry(key(unit)).or_insert(groups.len());
        groups.resize_with(groups.len().max(position + 1), Vec::new);
        groups[position].push(unit);
    }
    groups
}

/// Whether two of some units define one function, so that a linker would refuse them.
fn clash(db: &dyn Db, units: &[Unit]) -> bool {
    let mut homes = FxHashMap::default();
    units.iter().any(|unit| {
        let functions = defined(db, *unit).map(|export| export.declared).filter(|own| own.role == Role::Function);
        functions
            .filter(|own| own.strength == Strength::Strong)
            .any(|own| homes.entry(own.name).or_insert(unit) != &unit)
    })
}

#[salsa::tracked(returns(copy))]
fn has_clash(db: &dyn Db, project: Project) -> bool {
    clash(db, project.units(db))
}

/// The units that no `main` needs, by the build's targets. Where names clash they go by folder, and then by file.
#[salsa::tracked]
fn libraries(db: &dyn Db, project: Project) -> Vec<Vec<Unit>> {
    let (targets, mains) = (project.targets(db), mains(db, project));
    // A sole `main` has all the files, unless it can't, or the build says that they are for something else.
    let takes_all = mains.len() == 1 && !has_clash(db, project);
    if takes_all && targets.is_empty() {
        return Vec::new();
    }
    let linked: FxHashSet<Unit> = mains.iter().flat_map(|main| executable(db, project, *main)).copied().collect();
    let is_left = |unit: &Unit| !linked.contains(unit) && (!takes_all || targets.contains_key(unit));
    let mut groups = grouped(project.units(db).iter().copied().filter(is_left).collect(), |unit| targets.get(&unit));
    for levels_up in [1, 0] {
        let place = |unit: Unit| unit.file(db).path(db).ancestors().nth(levels_up);
        let split = |units: Vec<Unit>| if clash(db, &units) { grouped(units, place) } else { vec![units] };
        groups = groups.into_iter().flat_map(split).collect();
    }
    if groups.len() < 2 {
        return groups;
    }
    let group_of = |unit: Unit| groups.iter().find(|group| group.contains(&unit)).cloned().unwrap_or_default();
    let mut all = Vec::from_iter(groups.iter().map(|group| link(db, project, group.clone(), group_of)));
    all.sort_by_key(|units| Reverse(units.len()));
    let mut covered = FxHashSet::default();
    all.retain(|units| units.iter().filter(|unit| covered.insert(**unit)).count() > 0);
    all
}

#[salsa::tracked]
pub fn units<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Unit> {
    if program.is_slice(db) {
        return units(db, program.whole(db)).clone();
    }
    let project = program.project(db);
    match program.root(db) {
        Root::Whole => project.units(db).clone(),
        Root::Main(main) => executable(db, project, main).clone(),
        Root::Library(first) => {
            libraries(db, project).iter().find(|units| units[0] == first).cloned().unwrap_or_default()
        }
    }
}
