//! A project's units, with the builds of one file that differ in nothing taken as one.

use std::hash::{DefaultHasher, Hash, Hasher};

use racelens_syntax::class::Class;
use racelens_syntax::items::Word;
use racelens_syntax::{Db, File, Name, Unit, unit};
use rustc_hash::FxHashMap;

use crate::program::Project;
use crate::target::target;

/// The words of `__attribute__((visibility("default")))`.
const VISIBILITY_WORDS: usize = 9;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Builds {
    pub units: Vec<Unit>,
    targets: FxHashMap<Unit, Vec<Name>>,
}

impl Builds {
    pub fn targets(&self, unit: Unit) -> &[Name] {
        self.targets.get(&unit).map_or(&[], Vec::as_slice)
    }

    pub fn of_target(&self, target: Name) -> impl Iterator<Item = Unit> {
        self.units.iter().copied().filter(move |unit| self.targets(*unit).contains(&target))
    }
}

fn starts_with_visibility(words: &[Word]) -> bool {
    words.len() >= VISIBILITY_WORDS
        && words[0].class == Class::AttributeList
        && words[3].text.trim_matches('_') == "visibility"
        && words[6..VISIBILITY_WORDS].iter().all(|word| word.class == Class::CloseParen)
}

/// Of a unit's tokens. It leaves out what is exported, which is often all that a shared build has over a static one.
#[salsa::tracked(returns(copy))]
fn digest(db: &dyn Db, unit: Unit) -> u64 {
    let mut hasher = DefaultHasher::new();
    for entry in unit::index(db, unit).entries() {
        let mut words = &entry.item.words[..];
        while let Some(word) = words.first() {
            if starts_with_visibility(words) {
                words = &words[VISIBILITY_WORDS..];
            } else {
                (word.text, word.pack).hash(&mut hasher);
                words = &words[1..];
            }
        }
    }
    hasher.finish()
}

#[salsa::tracked]
pub(super) fn distinct(db: &dyn Db, project: Project) -> Builds {
    let (mut builds, mut by_file) = (Builds::default(), FxHashMap::<File, Vec<Unit>>::default());
    for &unit in project.units(db) {
        let earlier = by_file.entry(unit.file(db)).or_default();
        let is_same = |other: &Unit| digest(db, *other) == digest(db, unit) && target(db, *other) == target(db, unit);
        let kept = earlier.iter().copied().find(is_same).unwrap_or(unit);
        if kept == unit {
            earlier.push(unit);
            builds.units.push(unit);
        }
        for &target in project.targets(db).get(&unit).into_iter().flatten() {
            if !builds.targets(kept).contains(&target) {
                builds.targets.entry(kept).or_default().push(target);
            }
        }
    }
    builds
}
