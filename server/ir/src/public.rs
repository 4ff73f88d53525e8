//! Which of a library's functions and structs are for its users.
//!
//! The linker rules out a call of a hidden function from outside, so that is no entry at all. A function that is only kept out of
//! the public headers can still be called, so it stays an entry, but such a call is no evidence for a finding.

use std::collections::BTreeSet;

use racelens_syntax::items::{Role, Strength, Visibility};
use racelens_syntax::{Db, File, Name, Unit, unit};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::program::{self, Program, is_defined_function, units};
use crate::symbol::Symbol;
use crate::types::Type;

/// A header is public if at least one in so many of its functions has no use in the library itself.
const UNUSED_IN_PUBLIC_HEADER: usize = 3;

/// Who may call a function of a library that has external linkage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    Public,
    /// Only the library is meant to.
    Internal,
    /// Only the library can.
    Hidden,
}

/// What a unit says of a function that it defines.
#[derive(Debug, PartialEq, Eq)]
struct Definition {
    name: Name,
    marked: Option<Visibility>,
    is_hidden: bool,
    /// The first header that declares it.
    header: Option<File>,
}

#[salsa::tracked]
fn definitions(db: &dyn Db, unit: Unit) -> Vec<Definition> {
    let index = unit::index(db, unit);
    let mut definitions = Vec::new();
    for export in program::defined(db, unit).filter(|export| is_defined_function(&export.declared)) {
        let name = export.declared.name;
        let marked = index.declarations(name).find_map(|(_, declared)| declared.visibility);
        let prototypes = index.declarations(name).filter(|(_, declared)| declared.strength == Strength::Declared);
        let mut files = prototypes.map(|(entry, _)| index.files[entry.origins[0].file as usize].file);
        definitions.push(Definition {
            name,
            marked,
            is_hidden: marked.map_or(index.hides_symbols, |marked| marked == Visibility::Hidden),
            header: files.find(|file| *file != unit.file(db)),
        });
    }
    definitions
}

/// The names that a unit's functions and initialisers use, other than their own.
#[salsa::tracked]
fn used_names(db: &dyn Db, unit: Unit) -> BTreeSet<Name> {
    let mut names = FxHashSet::default();
    for entry in unit::index(db, unit).own_entries() {
        let mut declares = entry.declares.iter().filter(|own| matches!(own.role, Role::Function | Role::Variable));
        if let Some(defined) = declares.find(|declared| declared.strength > Strength::Declared) {
            let words = entry.item.words.iter().filter(|word| word.declared && word.text != defined.name);
            names.extend(words.map(|word| word.text));
        }
    }
    BTreeSet::from_iter(names)
}

/// Whether the library defines all the functions that it uses and its own files declare. If not, some of its files are missing.
fn is_complete(db: &dyn Db, program: Program<'_>) -> bool {
    units(db, program).iter().all(|&unit| {
        program::imports(db, unit).iter().all(|&name| {
            let is_function = unit::declarations(db, unit, name).iter().any(|(_, own)| own.role == Role::Function);
            !is_function
                || program::home(db, program, Symbol::external(&name)).is_some()
                || unit::is_from_system(db, unit, name)
                || program::model(db, program, Symbol::external(&name)).is_some()
        })
    })
}

/// Whether a struct is defined in no header, so that no code outside the program can make one or name its fields.
pub fn is_opaque(db: &dyn Db, program: Program<'_>, record: Type) -> bool {
    let Some(record) = record.record() else { return false };
    let Some(name) = record.tag.or(record.alias) else { return false };
    let role = if record.tag.is_some() { Role::Tag } else { Role::Unlinked };
    units(db, program).iter().all(|&unit| {
        let index = unit::index(db, unit);
        let mut definitions = index.declarations(name).filter(|(_, declared)| declared.role == role);
        definitions.all(|(entry, _)| index.files[entry.origins[0].file as usize].file == unit.file(db))
    })
}

/// How a library marks and uses the functions of one header.
#[derive(Default)]
struct Header {
    functions: usize,
    unused: usize,
    has_exports: bool,
}

/// The functions that are not public.
pub(crate) fn audiences(db: &dyn Db, program: Program<'_>) -> FxHashMap<Name, Audience> {
    let units = units(db, program);
    let all = Vec::from_iter(units.iter().flat_map(|unit| definitions(db, *unit)));
    // With nothing exported it is a static library, or a part of a program.
    let has_exports = all.iter().any(|own| !own.is_hidden);
    let has_marks = all.iter().any(|own| own.marked == Some(Visibility::Default));
    let used = FxHashSet::from_iter(units.iter().flat_map(|unit| used_names(db, *unit)));
    let mut headers = FxHashMap::<File, Header>::default();
    for own in &all {
        let Some(file) = own.header else { continue };
        let header = headers.entry(file).or_default();
        header.functions += 1;
        header.unused += usize::from(!used.contains(&own.name));
        header.has_exports |= own.marked == Some(Visibility::Default);
    }
    let is_public_header = |header: &Header| {
        if has_marks { header.has_exports } else { header.unused * UNUSED_IN_PUBLIC_HEADER >= header.functions }
    };
    let has_public_header = headers.values().any(is_public_header);
    let is_sealed = has_exports && all.iter().any(|own| own.is_hidden) && is_complete(db, program);
    let audience = |own: &Definition| match own.header {
        _ if own.is_hidden && is_sealed && used.contains(&own.name) => Audience::Hidden,
        _ if own.is_hidden && has_exports => Audience::Internal,
        _ if own.marked.is_some() || !has_public_header => Audience::Public,
        Some(header) if is_public_header(&headers[&header]) => Audience::Public,
        _ if has_marks || used.contains(&own.name) => Audience::Internal,
        _ => Audience::Public,
    };
    all.iter().map(|own| (own.name, audience(own))).filter(|(_, audience)| *audience != Audience::Public).collect()
}
