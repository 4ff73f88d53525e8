//! What a name means at file scope. An item is parsed and given types only when one of its names is asked for.

use std::sync::Arc;

use racelens_syntax::items::{Item, Role};
use racelens_syntax::{Db, Name, Unit, limits, parse, trimmed, unit};
use rustc_hash::FxHashMap;

use crate::code::{Gap, Mention, Var};
use crate::lower;
use crate::symbol::{Linkage, Symbol};
use crate::types::{Kind, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Binding {
    Type(Type),
    Constant(i128, Type),
    Local(Var),
    /// A variable-length array, by the register that holds its address.
    Allocated(Var, Type),
    /// With its value, if it is a `const` integer.
    Global {
        symbol: Symbol,
        ty: Type,
        thread_local: bool,
        value: Option<i128>,
    },
    Function {
        symbol: Symbol,
        ty: Type,
        noreturn: bool,
    },
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Scope {
    pub names: FxHashMap<Name, Binding>,
    pub tags: FxHashMap<Name, Type>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Declares {
    /// In the order of the names. Most items declare just one, for which a table would be large.
    names: Box<[(Name, Binding)]>,
    tags: FxHashMap<Name, Type>,
    gaps: Vec<Gap>,
    mentions: Vec<Mention>,
}

impl Declares {
    pub fn new(scope: Scope, gaps: Vec<Gap>, mentions: Vec<Mention>) -> Self {
        let mut names = Box::from_iter(scope.names);
        names.sort_unstable_by_key(|(name, _)| *name);
        Self { names, tags: scope.tags, gaps, mentions: trimmed(mentions) }
    }

    fn binding(&self, name: Name) -> Option<Binding> {
        self.names.binary_search_by_key(&name, |(own, _)| *own).ok().map(|position| self.names[position].1)
    }
}

/// Declarations can refer to one another in a chain of any length, so the stack grows with it.
fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(limits::NESTING_STACK_SIZE, 2 * limits::MIN_STACK_SIZE, work)
}

#[salsa::tracked(cycle_result = |_, _, _, _| Declares::default())]
pub(crate) fn declares(db: &dyn Db, unit: Unit, item: Arc<Item>) -> Declares {
    with_stack(|| {
        parse::parsed(db, &item).root.as_ref().map(|root| lower::declares(db, unit, &item, root)).unwrap_or_default()
    })
}

/// What is wrong in an item's declarations.
pub fn declaration_gaps<'db>(db: &'db dyn Db, unit: Unit, item: &Arc<Item>) -> &'db [Gap] {
    &declares(db, unit, item.clone()).gaps
}

/// The names in an item's declarations. Those in a function's body are in its [`Body`](crate::Body).
pub fn declaration_mentions<'db>(db: &'db dyn Db, unit: Unit, item: &Arc<Item>) -> &'db [Mention] {
    &declares(db, unit, item.clone()).mentions
}

/// The symbol for a name with linkage.
pub fn symbol_of(db: &dyn Db, unit: Unit, name: Name) -> Symbol {
    let is_static = unit::declarations(db, unit, name).iter().any(|(_, declared)| declared.is_static);
    Symbol::new(name, if is_static { Linkage::Internal(unit_name(db, unit)) } else { Linkage::External })
}

/// Symbols are ordered by a hash of this, and that order decides what an analysis meets first.
pub(crate) fn unit_name(db: &dyn Db, unit: Unit) -> Name {
    unit.name(db).unwrap_or_else(|| Name::new(&unit.file(db).path(db).to_string_lossy()))
}

fn declaring(db: &dyn Db, unit: Unit, name: Name, tags: bool) -> impl Iterator<Item = &Arc<Item>> {
    let declarations = unit::declarations(db, unit, name).iter();
    declarations.filter(move |(_, declared)| (declared.role == Role::Tag) == tags).map(|(item, _)| item)
}

/// All declarations of an identifier, merged.
#[salsa::tracked(returns(copy), cycle_result = |_, _, _, _| None)]
pub(crate) fn ordinary(db: &dyn Db, unit: Unit, name: Name) -> Option<Binding> {
    let mut bindings =
        declaring(db, unit, name, false).filter_map(|item| declares(db, unit, item.clone()).binding(name));
    // A later `typedef` of the same name says no more, and may depend on this one.
    bindings.next().map(|first| if let Binding::Type(_) = first { first } else { bindings.fold(first, merge) })
}

/// An identifier as an item sees it. One that declares it again, as in `extern typeof(f) f;`, sees the first one.
pub(crate) fn ordinary_from(db: &dyn Db, unit: Unit, name: Name, from: &Arc<Item>) -> Option<Binding> {
    if !declaring(db, unit, name, false).any(|item| item == from) {
        return ordinary(db, unit, name);
    }
    let first = declaring(db, unit, name, false).next().filter(|first| *first != from)?;
    declares(db, unit, first.clone()).binding(name)
}

#[salsa::tracked(returns(copy), cycle_result = |_, _, _, _| None)]
pub(crate) fn tag(db: &dyn Db, unit: Unit, name: Name) -> Option<Type> {
    declaring(db, unit, name, true).find_map(|item| declares(db, unit, item.clone()).tags.get(&name).copied())
}

/// The record that a tag names, if the unit defines it.
pub(crate) fn complete(db: &dyn Db, unit: Unit, ty: Type) -> Type {
    match ty.kind() {
        Kind::Tag(wanted) => tag(db, unit, wanted.name).map_or(ty, |found| found.with(ty.qualifiers)),
        _ => ty,
    }
}

/// Keeps whichever declaration says more.
fn merge(old: Binding, new: Binding) -> Binding {
    match (old, new) {
        (Binding::Global { symbol, ty, thread_local, value }, Binding::Global { ty: later, value: given, .. }) => {
            Binding::Global {
                symbol,
                ty: if ty.size().is_some() { ty } else { later },
                thread_local,
                value: value.or(given),
            }
        }
        (Binding::Function { symbol, ty, noreturn }, Binding::Function { ty: later, noreturn: also, .. }) => {
            let prototyped = ty.signature().is_some_and(|signature| signature.parameters.is_some());
            Binding::Function { symbol, ty: if prototyped { ty } else { later }, noreturn: noreturn || also }
        }
        _ => old,
    }
}
