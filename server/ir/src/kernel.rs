//! What a Linux module's own file says about how the rest of the kernel uses it.

use racelens_syntax::class::Class;
use racelens_syntax::items::{Entry, Role, Strength, Word};
use racelens_syntax::{Db, Name, Unit, unit};

use crate::code::Body;
use crate::file_scope::Binding;
use crate::program::Program;
use crate::symbol::Symbol;
use crate::types::Type;
use crate::{file_scope, lower};

const MAX_PARTS: usize = 100_000;

const LOCK_INITIALISERS: [&str; 5] =
    ["spin_lock_init", "raw_spin_lock_init", "rwlock_init", "mutex_init", "init_rwsem"];

fn in_main_file(entry: &&Entry) -> bool {
    entry.origins[0].file == 0
}

/// Whether a function initialises a lock that is a variable, or a part of one. Nothing may use that lock meanwhile.
#[salsa::tracked(returns(copy))]
pub(crate) fn sets_up_a_lock(db: &dyn Db, unit: Unit, function: Name) -> bool {
    let index = unit::index(db, unit);
    let is_variable = |name| index.definition(name).is_some_and(|(_, found)| found.role == Role::Variable);
    let is_call = |words: &[Word]| {
        LOCK_INITIALISERS.contains(&&*words[0].text)
            && words[2].class == Class::Amp
            && words[3].declared
            && is_variable(words[3].text)
            && words[4].class != Class::Arrow
    };
    index.definition(function).is_some_and(|(entry, _)| entry.item.words.windows(5).any(is_call))
}

/// The variable that every pointer to a struct leads to. That is so if only the main file knows the struct's members, and
/// the file makes no other object of the type, and converts no other pointer to it.
#[salsa::tracked(returns(copy))]
pub(crate) fn sole_instance<'db>(db: &'db dyn Db, program: Program<'db>, unit: Unit, tag: Name) -> Option<Symbol> {
    let (index, mut variables, mut is_defined) = (unit::index(db, unit), Vec::new(), false);
    index.declarations(tag).find(|(entry, declared)| declared.role == Role::Tag && in_main_file(entry))?;
    for entry in index.entries().filter(in_main_file) {
        for words in entry.item.words.windows(4).filter(|words| words[0].text == "struct" && words[1].text == tag) {
            let is_variable = || {
                entry
                    .declares
                    .iter()
                    .any(|own| own.name == words[2].text && own.is_static && own.role == Role::Variable)
            };
            match (words[2].class, words[3].class) {
                (Class::Star, next) if next != Class::CloseParen => {}
                (Class::OpenBrace, _) if entry.declares.iter().all(|own| own.role == Role::Tag) => is_defined = true,
                (Class::Ident, _)
                    if matches!(&*words[3].text, ";" | "=") && is_variable() && entry.declares.len() == 1 =>
                {
                    variables.push(words[2].text)
                }
                _ => return None,
            }
        }
    }
    let (&[variable], true) = (&variables[..], is_defined) else { return None };
    // `typeof` and a pointer's typedef make objects and conversions without naming the struct.
    let is_it = |ty: Type| ty.tag().is_some_and(|own| own.name == tag);
    let holds_it = |ty: Type| ty.parts(MAX_PARTS, &is_it).is_none_or(|parts| !parts.is_empty());
    let leads_to_it = |ty: Type| std::iter::successors(ty.pointee(), |ty| ty.pointee()).any(holds_it);
    let makes_one = |body: &Body| {
        body.damaged
            || body.conversions.iter().any(|conversion| leads_to_it(conversion.to))
            || body.locals.iter().any(|local| holds_it(local.ty))
            || body.statics.iter().any(|other| holds_it(other.variable.ty))
    };
    for entry in index.own_entries() {
        for declared in entry.declares.iter().filter(|own| own.name != tag || own.role != Role::Tag) {
            let ty = match declared.role {
                Role::Tag => file_scope::tag(db, unit, declared.name),
                _ => match file_scope::ordinary(db, unit, declared.name) {
                    Some(Binding::Global { ty, .. } | Binding::Type(ty)) if declared.name != variable => Some(ty),
                    _ => None,
                },
            };
            let has_code =
                matches!(declared.role, Role::Function | Role::Variable) && declared.strength > Strength::Declared;
            let symbol = file_scope::symbol_of(db, unit, declared.name);
            let body = has_code.then(|| lower::literal_definition(db, program, unit, symbol, &entry.item, declared));
            let is_lost = declared.role == Role::Function && matches!(body, Some(None));
            let inner = body.iter().flatten().flat_map(|body| &body.statics).flat_map(|own| &own.initializer);
            if is_lost || ty.is_some_and(holds_it) || body.iter().flatten().chain(inner).any(makes_one) {
                return None;
            }
        }
    }
    Some(file_scope::symbol_of(db, unit, variable))
}
