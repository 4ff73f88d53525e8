//! What the names in the source stand for, and where things are declared.

use racelens_analysis::memory;
use racelens_analysis::memory::{Object, Origin};
use racelens_domains::Strided;
use racelens_ir::{Base, Mention, Named, Program, Symbol, program};
use racelens_syntax::items::{Entry, Role, Strength};
use racelens_syntax::unit::{self, Index};
use racelens_syntax::{Db, File, Span, Unit, lexer};

use crate::Location;

/// An item of a program.
#[derive(Clone, Copy)]
pub(crate) struct Item<'db> {
    pub unit: Unit,
    pub index: &'db Index,
    pub entry: &'db Entry,
}

impl<'db> Item<'db> {
    /// The function or variable whose body this item is.
    pub fn owner(self, db: &dyn Db) -> Option<Symbol> {
        let defined = self.entry.declares.iter().find(|declared| {
            matches!(declared.role, Role::Function | Role::Variable) && declared.strength > Strength::Declared
        })?;
        Some(racelens_ir::symbol_of(db, self.unit, defined.name))
    }

    pub fn mentions(self, db: &'db dyn Db, program: Program<'db>) -> impl Iterator<Item = &'db Mention> {
        let is_home = |owner: &Symbol| {
            crate::location::defining_item(db, program, *owner).is_some_and(|(_, entry)| entry.item == self.entry.item)
        };
        let body = self
            .owner(db)
            .filter(is_home)
            .and_then(|owner| racelens_ir::body(db, program, owner))
            .filter(|body| !body.synthetic);
        racelens_ir::declaration_mentions(db, self.unit, &self.entry.item)
            .iter()
            .chain(body.into_iter().flat_map(|body| &body.mentions))
    }

    pub fn locate(self, db: &dyn Db, span: Span) -> Option<Location> {
        Location::of_span(db, self.index, self.entry, span)
    }
}

pub(crate) fn own_items<'db>(db: &'db dyn Db, program: Program<'db>) -> impl Iterator<Item = Item<'db>> {
    program::units(db, program).iter().flat_map(move |&unit| {
        let index = unit::index(db, unit);
        index.own_entries().map(move |entry| Item { unit, index, entry })
    })
}

/// The name at a place in a file, with the function that it stands in.
pub(crate) fn at(
    db: &dyn Db,
    program: Program<'_>,
    file: File,
    offset: u32,
) -> Option<(Mention, Option<Symbol>, Location)> {
    let lexed = lexer::lexed(db, file);
    let touching = (lexed.ranges.partition_point(|range| range.end < offset)..lexed.ranges.len())
        .take_while(|at| lexed.ranges[*at].start <= offset);
    let lexeme = touching.filter(|at| lexed.lexemes[*at].kind == lexer::Kind::Word).last()? as u32;
    program::units(db, program).iter().find_map(|&unit| {
        let index = unit::index(db, unit);
        let source = index.files.iter().position(|source| source.file == file)? as u32;
        let is_here = |origin: &racelens_syntax::preprocess::Origin| {
            origin.file == source && origin.first == lexeme && !origin.generated
        };
        index.entries().filter(|entry| entry.origins.iter().any(is_here)).find_map(|entry| {
            let item = Item { unit, index, entry };
            let mention = item
                .mentions(db, program)
                .find(|mention| entry.origins.get(mention.at as usize).is_some_and(is_here))?;
            Some((*mention, item.owner(db), item.locate(db, Span::at(mention.at))?))
        })
    })
}

/// Every declaration of a variable or field in the project's own files. `owner` is the function of a local.
pub(crate) fn declarations<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    named: Named,
    owner: Option<Symbol>,
) -> Vec<(Item<'db>, u32)> {
    let name = match named {
        Named::Global(symbol) | Named::Function(symbol) => Some(symbol.name()),
        Named::Field(record, position) => record.record().and_then(|record| record.fields[position].name),
        Named::Local(_) => None,
    };
    let may_declare = |item: &Item<'_>| {
        name.map_or_else(|| item.owner(db) == owner, |name| item.entry.item.words.iter().any(|word| word.text == name))
    };
    let items = own_items(db, program).filter(may_declare);
    items
        .flat_map(|item| {
            item.mentions(db, program)
                .filter(move |mention| mention.declares && mention.named == named)
                .map(move |mention| (item, mention.at))
        })
        .collect()
}

/// The bytes of an object that a name stands for. A field stands for itself in every object that has its record.
pub(crate) fn extents(
    db: &dyn Db,
    program: Program<'_>,
    named: Named,
    owner: Option<Symbol>,
    object: Object,
) -> Vec<(Strided, u64)> {
    let is_it = match named {
        Named::Global(symbol) => object.origin == Origin::Global(symbol),
        Named::Local(var) => {
            owner.is_some_and(|owner| memory::facts(db, program, owner).object(Base::Local(var)) == Some(object))
        }
        Named::Function(_) => false,
        Named::Field(record, position) => {
            let Some(field) = record.record().map(|record| &record.fields[position]) else { return Vec::new() };
            let repeated = |place: Strided| {
                if object.is_heap() { place.spread(object.ty.size().unwrap_or(1), None) } else { place }
            };
            let places = memory::occurrences(object.ty, record).into_iter().map(repeated);
            return places
                .map(|place| {
                    (
                        place.shift(field.offset as i64),
                        field.size().filter(|size| *size > 0).unwrap_or(memory::UNBOUNDED),
                    )
                })
                .collect();
        }
    };
    Vec::from_iter(is_it.then_some((Strided::at(0), memory::UNBOUNDED)))
}

/// The variable that an object is, and the function of a local.
pub(crate) fn variable_of(db: &dyn Db, program: Program<'_>, object: Object) -> Option<(Named, Option<Symbol>)> {
    match object.origin {
        Origin::Global(symbol) => Some((Named::Global(symbol), None)),
        Origin::Local { function, rank, .. } => {
            let mut in_memory =
                racelens_ir::body(db, program, function)?.locals.iter().zip(0..).filter(|(local, _)| local.in_memory);
            Some((Named::Local(racelens_ir::Var(in_memory.nth(rank as usize)?.1)), Some(function)))
        }
        _ => None,
    }
}

/// Whether a file is one of the project's own, and not a system header.
pub(crate) fn is_own(db: &dyn Db, program: Program<'_>, file: racelens_syntax::File) -> bool {
    let indices = racelens_ir::program::units(db, program).iter().map(|unit| racelens_syntax::unit::index(db, *unit));
    indices.flat_map(|index| &index.files).any(|source| source.own && source.file == file)
}

/// The functions whose definitions hold a place.
pub(crate) fn functions_at<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    file: racelens_syntax::File,
    offset: u32,
) -> impl Iterator<Item = (Symbol, &'db racelens_ir::Body)> {
    let owners = own_items(db, program).filter(move |item| {
        item.locate(db, Span { first: 0, last: item.entry.origins.len() as u32 - 1 })
            .is_some_and(|whole| whole.holds(file, offset))
    });
    owners
        .filter_map(move |item| item.owner(db))
        .filter_map(move |function| Some((function, racelens_ir::body(db, program, function)?)))
}
