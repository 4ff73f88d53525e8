//! What a Linux module's own file says about how the rest of the kernel uses it.

use racelens_syntax::class::Class;
use racelens_syntax::items::{Entry, Role, Strength, Word};
use racelens_syntax::{Db, Name, Unit, unit};

use crate::code::{Op, Rvalue};
use crate::program::Program;
use crate::symbol::Symbol;
use crate::{file_scope, lower};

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
    let is_it = |ty: crate::Type| ty.record().is_some_and(|record| record.tag == Some(tag));
    for entry in index.own_entries() {
        for declared in
            entry.declares.iter().filter(|own| own.role == Role::Function && own.strength > Strength::Declared)
        {
            let symbol = file_scope::symbol_of(db, unit, declared.name);
            let body = lower::literal_definition(db, program, unit, symbol, &entry.item, declared)
                .filter(|body| !body.damaged)?;
            let converts =
                body.instrs().any(|instr| matches!(instr.op, Op::Assign(_, Rvalue::Retype(_, ty)) if is_it(ty)));
            (!converts && !body.locals.iter().any(|local| is_it(local.ty))).then_some(())?;
        }
    }
    Some(file_scope::symbol_of(db, unit, variable))
}
