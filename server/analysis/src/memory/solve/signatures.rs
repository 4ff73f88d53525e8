//! Which functions a pointer may lead to, going by its type.
//!
//! This is asked only where the flow of pointers says nothing, as it has become a large set. To call a function through a
//! pointer of another type is undefined, but programs do it, after a cast or through a union. So a function passes for its own
//! type, and for all that a chain of the program's conversions makes of that.

use racelens_ir::types::Part;
use racelens_ir::{Conversion, Program, Symbol, Type, program};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::constraints::Node;
use super::sets::PointerSet;
use super::solver::Solver;
use crate::IndexSet;
use crate::memory::points_to::FEW_TARGETS;

/// The members of a struct with more parts than this are not compared.
const MAX_PARTS: usize = 10_000;

/// What a function's address is held as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::memory) enum HeldAs {
    Itself(Symbol),
    /// A pointer to a function of this type.
    Typed(Type),
    /// Any other pointer, or a number.
    Data,
}

impl HeldAs {
    fn of(value: Type) -> Self {
        value.pointee().filter(|ty| ty.is_function()).map_or(Self::Data, Self::Typed)
    }

    fn is_like(self, other: Self) -> bool {
        if let (Self::Typed(a), Self::Typed(b)) = (self, other) { is_alike(a, b) } else { self == other }
    }
}

/// What a conversion may turn into what.
pub(super) fn changes(&Conversion { from, to, function }: &Conversion) -> Vec<(HeldAs, HeldAs)> {
    let mut changes = vec![(function.map_or(HeldAs::of(from), HeldAs::Itself), HeldAs::of(to))];
    // One table of functions is taken for another, or a pointer's own bytes are.
    let members = |ty: Type| ty.pointee().and_then(|ty| ty.parts(MAX_PARTS, &|part| part.pointee().is_some()));
    let old = members(from).unwrap_or_default();
    let new = members(to).unwrap_or_default();
    for (own, other) in old.iter().flat_map(|own| new.iter().map(move |other: &Part| (own, other))) {
        let a = HeldAs::of(own.ty);
        let b = HeldAs::of(other.ty);
        changes.extend([(a, b), (b, a)].into_iter().filter(|_| own.offset == other.offset && a != b));
    }
    changes.retain(|(from, to)| from != to);
    changes
}

/// Looser than C's compatibility, since two files need not declare a function in quite the same way.
fn is_alike(a: Type, b: Type) -> bool {
    let same = |a: &Type, b: &Type| match (a.pointee(), b.pointee()) {
        _ if a.has_unknown() || b.has_unknown() => true,
        (Some(a), Some(b)) => {
            a.is_compatible(b) || (a.is_character() && b.is_character()) || a.pointee().and(b.pointee()).is_some()
        }
        (a, b) => a.is_none() && b.is_none(),
    };
    a.signature().zip(b.signature()).is_none_or(|(a, b)| {
        a.parameters.as_ref().zip(b.parameters.as_ref()).is_none_or(|(p, q)| {
            let results = same(&a.result, &b.result) && a.result.is_void() == b.result.is_void();
            results && p.len() == q.len() && p.iter().zip(q).all(|(p, q)| same(p, q))
        })
    })
}

/// The changes that the code which has been reached so far makes.
#[derive(Default)]
pub(super) struct FunctionCasts(pub IndexSet<(HeldAs, HeldAs)>);

impl FunctionCasts {
    fn reach(&self, mut types: IndexSet<HeldAs>) -> IndexSet<HeldAs> {
        let mut next = 0;
        while let Some(&held_as) = types.get_index(next) {
            types.extend(self.0.iter().filter(|(from, _)| from.is_like(held_as)).map(|(_, to)| *to));
            next += 1;
        }
        types
    }

    /// Whether a pointer to a function of this type may be carrying the address of data, for later use.
    fn carries_data(&self, ty: Type) -> bool {
        self.reach(IndexSet::from_iter([HeldAs::Typed(ty)])).contains(&HeldAs::Data)
            && passes_for(&self.reach(IndexSet::from_iter([HeldAs::Data])), ty)
    }

    /// All that a function's address may be held as, if its type is known.
    fn of(&self, db: &dyn Db, program: Program<'_>, function: Symbol) -> Option<IndexSet<HeldAs>> {
        let own = program::function_type(db, program, function)?;
        Some(self.reach(IndexSet::from_iter([HeldAs::Itself(function), HeldAs::Typed(own)])))
    }
}

fn passes_for(types: &IndexSet<HeldAs>, ty: Type) -> bool {
    types.iter().any(|held_as| held_as.is_like(HeldAs::Typed(ty)))
}

/// A copy into a pointer to a function.
pub(super) struct Selection {
    src: Node,
    dst: Node,
    ty: Type,
    /// How many pointers its source had when it was last looked at, and how many casts were known.
    seen: (usize, usize),
}

impl Selection {
    pub fn new(src: Node, dst: Node, ty: Type) -> Self {
        Self { src, dst, ty, seen: (0, 0) }
    }
}

impl Solver<'_> {
    /// Of a large set with data in it, a pointer to a function gets only the functions of its type.
    pub(super) fn select(&mut self) {
        let mut types = FxHashMap::default();
        let mut carriers = FxHashMap::default();
        for position in 0..self.selections.len() {
            let Selection { src, dst, ty, seen } = self.selections[position];

            self.selections[position].seen = (self.set(src).len(), self.casts.0.len());
            if self.selections[position].seen == seen {
                continue;
            }
            let mut set = self.objects.current(self.set(src).clone());
            if set.without(&self.objects.functions).len() > FEW_TARGETS
                && !*carriers.entry(ty).or_insert_with(|| self.casts.carries_data(ty))
            {
                let new = set.without(self.set(dst));
                set = PointerSet::from_iter(new.iter().filter(|pointer| match self.data_at(*pointer).function() {
                    Some(function) => {
                        let own =
                            types.entry(function).or_insert_with(|| self.casts.of(self.db, self.program, function));
                        own.as_ref().is_none_or(|own| passes_for(own, ty))
                    }
                    None => self.data_at(*pointer).is_outside(),
                }));
            }
            self.graph.insert(dst, &set);
        }
        self.selected.extend(types.into_keys());
    }
}
