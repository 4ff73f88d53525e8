//! Groups a project's translation units into executables and libraries.
//!
//! Files that do not call each other may still share what their callers hand them. So they are kept apart only where they can't
//! be linked together, or where the build says that they are not.

mod builds;
mod link;

use std::cmp::Reverse;
use std::hash::Hash;

use builds::distinct;
use link::with_needed;
use racelens_syntax::items::{Role, Strength};
use racelens_syntax::{Db, Name, Unit};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::program::{Program, Project, Root, defined};

/// One `main` is linked in at most so many ways.
const MAX_VARIANTS: u8 = 8;

/// A unit of a program, and why it is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub unit: Unit,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Main,
    /// The build makes it for this executable or library.
    Target(Name),
    Needed(Need),
    /// A library needs it, and it is an executable's. So the library's users do not call it themselves.
    Borrowed(Need),
    /// No `main` needs it.
    LeftOver,
}

/// A name that one unit defines and another uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    pub name: Name,
    pub user: Unit,
}

/// Which is taken where a `main` has several targets, or where several files fit it equally well.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Variant(u8);

impl Variant {
    fn of<T: Copy>(self, choices: &[T]) -> Option<T> {
        choices.get(usize::from(self.0)).or(choices.last()).copied()
    }
}

fn defines(db: &dyn Db, unit: Unit, function: &str) -> bool {
    defined(db, unit).any(|export| export.declared.name == function)
}

/// The function that a project's executables start in. ESP-IDF has a `main` of its own, which calls `app_main`.
#[salsa::tracked(returns(copy))]
pub(crate) fn main_name(db: &dyn Db, project: Project) -> Option<&'static str> {
    let has_main = |name| project.units(db).iter().any(|unit| defines(db, *unit, name));
    ["main", "app_main"].into_iter().find(|name| has_main(*name))
}

#[salsa::tracked]
fn mains(db: &dyn Db, project: Project) -> Vec<Unit> {
    let has_main = |unit: &Unit| main_name(db, project).is_some_and(|name| defines(db, *unit, name));
    distinct(db, project).units.iter().copied().filter(has_main).collect()
}

fn mains_of(db: &dyn Db, project: Project, target: Name) -> usize {
    mains(db, project).iter().filter(|main| distinct(db, project).targets(**main).contains(&target)).count()
}

fn is_executable(db: &dyn Db, project: Project, target: Name) -> bool {
    mains_of(db, project, target) > 0
}

/// The executables, and then the libraries.
pub fn programs(db: &dyn Db, project: Project) -> Vec<Program<'_>> {
    let apart = executables(db, project).iter().map(|&(main, variant)| Root::Main(main, variant));
    let executables: Vec<_> = match mains(db, project).len() {
        1 => [Root::Whole].into_iter().chain(apart.filter(|_| has_clash(db, project))).collect(),
        _ => apart.collect(),
    };
    let libraries = match &libraries(db, project)[..] {
        [_] if executables.is_empty() => vec![Root::Whole],
        all => all.iter().map(Library::root).collect(),
    };
    executables.into_iter().chain(libraries).map(|root| Program::new(db, project, root, None)).collect()
}

#[salsa::tracked]
fn executable(db: &dyn Db, project: Project, main: Unit, variant: Variant) -> Vec<Member> {
    let builds = distinct(db, project);
    let mut members = vec![Member { unit: main, reason: Reason::Main }];
    if let Some(target) = variant.of(builds.targets(main)).filter(|target| mains_of(db, project, *target) == 1) {
        let fellows = builds.of_target(target).filter(|unit| *unit != main);
        members.extend(fellows.map(|unit| Member { unit, reason: Reason::Target(target) }));
    }
    with_needed(db, project, members, variant, |unit, need| vec![Member { unit, reason: Reason::Needed(need) }])
}

fn units_of(members: &[Member]) -> impl Iterator<Item = Unit> {
    members.iter().map(|member| member.unit)
}

/// Each `main`, and its other variants where they have a unit that would else be left over.
#[salsa::tracked]
fn executables(db: &dyn Db, project: Project) -> Vec<(Unit, Variant)> {
    let members = |main, variant| executable(db, project, main, Variant(variant));
    let linked = FxHashSet::from_iter(mains(db, project).iter().flat_map(|main| units_of(members(*main, 0))));
    let mut all = Vec::new();
    for &main in mains(db, project) {
        let others = (1..MAX_VARIANTS).take_while(|variant| members(main, *variant) != members(main, variant - 1));
        let needed = others.filter(|variant| units_of(members(main, *variant)).any(|unit| !linked.contains(&unit)));
        all.extend([0].into_iter().chain(needed).map(|variant| (main, Variant(variant))));
    }
    all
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
    clash(db, &distinct(db, project).units)
}

#[derive(Debug, PartialEq, Eq)]
struct Library {
    target: Option<Name>,
    members: Vec<Member>,
}

impl Library {
    fn root(&self) -> Root {
        Root::Library(self.members[0].unit, self.target)
    }
}

/// Some units by their targets, each of which comes whole. Where names clash they go by folder, and then by file.
fn by_target(db: &dyn Db, project: Project, left: &[Unit]) -> Vec<Library> {
    let builds = distinct(db, project);
    let mut targets = Vec::new();
    for &unit in left {
        let own = builds.targets(unit).iter().copied().map(Some).chain(builds.targets(unit).is_empty().then_some(None));
        targets.extend(Vec::from_iter(own.filter(|target| !targets.contains(target))));
    }
    let mut libraries = Vec::new();
    for target in targets {
        let mut groups: Vec<Vec<Unit>> = vec![match target {
            Some(own) if !is_executable(db, project, own) => builds.of_target(own).collect(),
            Some(own) => builds.of_target(own).filter(|unit| left.contains(unit)).collect(),
            None => left.iter().copied().filter(|unit| builds.targets(*unit).is_empty()).collect(),
        }];
        for levels_up in [1, 0] {
            let place = |unit: Unit| unit.file(db).path(db).ancestors().nth(levels_up);
            let split = |units: Vec<Unit>| if clash(db, &units) { grouped(units, place) } else { vec![units] };
            groups = groups.into_iter().flat_map(split).collect();
        }
        // What still clashes are the builds of one file.
        let split = |units: Vec<Unit>| if clash(db, &units) { grouped(units, |unit| unit) } else { vec![units] };
        let reason = target.map_or(Reason::LeftOver, Reason::Target);
        for group in groups.into_iter().flat_map(split) {
            libraries
                .push(Library { target, members: group.into_iter().map(|unit| Member { unit, reason }).collect() });
        }
    }
    libraries
}

/// The units that no `main` needs, with all that they need themselves.
#[salsa::tracked]
fn libraries(db: &dyn Db, project: Project) -> Vec<Library> {
    let builds = distinct(db, project);
    // A sole `main` has all the files, unless it can't, or the build says that they are for something else.
    let takes_all = mains(db, project).len() == 1 && !has_clash(db, project);
    if takes_all && project.targets(db).is_empty() {
        return Vec::new();
    }
    let executables = executables(db, project).iter().map(|&(main, variant)| executable(db, project, main, variant));
    let linked = FxHashSet::from_iter(executables.flat_map(|members| units_of(members)));
    let is_left = |unit: &Unit| !linked.contains(unit) && (!takes_all || !builds.targets(*unit).is_empty());
    let groups = by_target(db, project, &Vec::from_iter(builds.units.iter().copied().filter(is_left)));
    if groups.len() == 1 && linked.is_empty() {
        return groups;
    }
    let brings = |unit: Unit, need| {
        let Some(group) = groups.iter().find(|group| units_of(&group.members).any(|own| own == unit)) else {
            return vec![Member { unit, reason: Reason::Borrowed(need) }];
        };
        let with_reason =
            |&own: &Member| if own.unit == unit { Member { unit, reason: Reason::Needed(need) } } else { own };
        group.members.iter().map(with_reason).collect()
    };
    let mut all = Vec::from_iter(groups.iter().map(|&Library { target, ref members }| Library {
        target,
        members: with_needed(db, project, members.clone(), Variant::default(), brings),
    }));
    all.sort_by_key(|library| Reverse(library.members.len()));
    let mut covered = linked;
    all.retain(|library| units_of(&library.members).filter(|unit| covered.insert(*unit)).count() > 0);
    all
}

#[salsa::tracked]
pub fn members<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Member> {
    let project = program.project(db);
    match program.root(db) {
        Root::Whole => {
            let reason = |unit| if mains(db, project).contains(&unit) { Reason::Main } else { Reason::LeftOver };
            distinct(db, project).units.iter().map(|&unit| Member { unit, reason: reason(unit) }).collect()
        }
        Root::Main(main, variant) => executable(db, project, main, variant).clone(),
        root @ Root::Library(..) => {
            let library = libraries(db, project).iter().find(|library| library.root() == root);
            library.map(|library| library.members.clone()).unwrap_or_default()
        }
    }
}

#[salsa::tracked]
pub fn units<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Unit> {
    units_of(members(db, program.whole(db))).collect()
}
