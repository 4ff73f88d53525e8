//! Variables that go by several names, through `alias`, `weakref` or an `asm` label, and names that may stand for nothing.

use racelens_syntax::items::{Role, Strength};
use racelens_syntax::{Db, Name, Unit, unit};
use rustc_hash::FxHashMap;

use crate::file_scope::symbol_of;
use crate::program::{self, Program};
use crate::symbol::Symbol;

/// A chain of aliases is followed so far, which ends one that leads in a circle.
const MAX_LINKS: usize = 16;

/// Each name, and the one that it stands for.
#[salsa::tracked]
fn of_unit(db: &dyn Db, unit: Unit) -> Vec<(Symbol, Symbol)> {
    let mut aliases = Vec::new();
    let declarations = unit::index(db, unit).own_entries().flat_map(|entry| &entry.declares);
    for declared in declarations.filter(|declared| declared.role == Role::Variable) {
        let Some(other) = declared.alias_of.or(declared.label) else { continue };
        let (own, other) = (symbol_of(db, unit, declared.name), symbol_of(db, unit, other));
        let defines_label = declared.alias_of.is_none() && declared.strength > Strength::Declared;
        aliases.push(if defines_label { (other, own) } else { (own, other) });
    }
    aliases
}

#[salsa::tracked]
fn of_program<'db>(db: &'db dyn Db, program: Program<'db>) -> FxHashMap<Symbol, Symbol> {
    program::units(db, program).iter().flat_map(|unit| of_unit(db, *unit)).copied().collect()
}

/// The variable that a name stands for.
pub(crate) fn resolve(db: &dyn Db, program: Program<'_>, variable: Symbol) -> Symbol {
    let aliases = of_program(db, program);
    let chain = std::iter::successors(Some(variable), |name| aliases.get(name).copied());
    chain.take(MAX_LINKS).last().unwrap_or(variable)
}

#[salsa::tracked(returns(copy))]
fn is_weak(db: &dyn Db, unit: Unit, name: Name) -> bool {
    unit::declarations(db, unit, name).iter().any(|(_, declared)| declared.is_weak)
}

/// Whether a name is weak and the program does not define it, so that its address may be null.
pub(crate) fn may_be_absent(db: &dyn Db, program: Program<'_>, unit: Unit, symbol: Symbol) -> bool {
    is_weak(db, unit, symbol.name()) && program::home(db, program, symbol).is_none()
}
