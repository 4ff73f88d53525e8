//! Initialisers, with designators and elided braces.

use racelens_syntax::Span;
use racelens_syntax::ast::{Designator, Expr, ExprKind, Initializer};

use super::{Lowerer, Value};
use crate::code::*;
use crate::types::{Kind, Length, MAX_SIZE, Type};

/// A range of up to so many elements is stored one by one. A longer one is a store to an unknown element.
const MAX_REPEATS: u64 = 256;

type Entries = [(Vec<Designator>, Initializer)];

/// An aggregate that is being filled, and which of its parts comes next.
struct Cursor {
    place: Place,
    next: u64,
    /// How many more elements a range designator covers.
    more: u64,
}

impl Cursor {
    fn new(place: Place) -> Self {
        Self { place, next: 0, more: 0 }
    }

    fn has_room(&self) -> bool {
        match self.place.ty.kind() {
            Kind::Record(record) => self.next < record.fields.len() as u64,
            Kind::Array(_, Length::Fixed(count)) => self.next < *count,
            Kind::Array(..) | Kind::Packed(_) => true,
            _ => self.next == 0,
        }
    }

    fn advance(&mut self) {
        let is_union = self.place.ty.record().is_some_and(|record| record.is_union);
        self.next = if is_union { MAX_SIZE } else { self.next + 1 + std::mem::take(&mut self.more) };
    }
}

fn is_string_for(ty: Type, expr: &Expr) -> bool {
    matches!((ty.kind(), &expr.kind), (Kind::Array(element, _), ExprKind::Strings(_)) if element.is_integer())
}

/// The expression that initialises the whole of an object, with or without braces around it.
fn whole(ty: Type, initializer: &Initializer) -> Option<&Expr> {
    match initializer {
        Initializer::Expr(expr) => Some(expr),
        Initializer::List(entries) => match &entries[..] {
            [(designators, Initializer::Expr(expr))] if designators.is_empty() && is_string_for(ty, expr) => Some(expr),
            _ => None,
        },
    }
}

impl Lowerer<'_> {
    /// Gives an array of open length the length of its initialiser.
    pub(super) fn sized_by(&mut self, ty: Type, initializer: &Initializer) -> Type {
        let Kind::Array(element, Length::Open) = *ty.kind() else { return ty };
        let count = match (whole(ty, initializer), initializer) {
            (Some(expr), _) if is_string_for(ty, expr) => match self.expr(expr).ty().kind() {
                Kind::Array(_, Length::Fixed(count)) => *count,
                _ => return ty,
            },
            (None, Initializer::List(entries)) => {
                let place = Place::new(Base::Pointer(Operand::Unknown, ty), ty);
                self.unevaluated(|this| this.entries(place, entries, true, Span::default()))
            }
            _ => return ty,
        };
        Type::array(element, Length::Fixed(count)).with(ty.qualifiers)
    }

    pub(super) fn initialize(&mut self, place: &Place, initializer: &Initializer, span: Span) {
        let listed = matches!(initializer, Initializer::List(entries) if entries.is_empty() || place.ty.is_aggregate());
        if !self.in_static && (listed || place.ty.is_array()) {
            self.code.emit(Op::Fill(Box::new(place.clone()), Extent::Typed, Operand::Int(0)), span);
        }
        self.fill(place, initializer, span);
    }

    fn fill(&mut self, place: &Place, initializer: &Initializer, span: Span) {
        match (whole(place.ty, initializer), initializer) {
            (Some(expr), _) => {
                let value = if is_string_for(place.ty, expr) { self.expr(expr) } else { self.rvalue(expr) };
                self.put(place, value, span);
            }
            (None, Initializer::List(entries)) => _ = self.entries(place.clone(), entries, false, span),
            (None, Initializer::Expr(_)) => {}
        }
    }

    /// Initialising an atomic object is no atomic access.
    fn put(&mut self, place: &Place, value: Value, span: Span) {
        let mut place = place.clone();
        place.ty.qualifiers.atomic = false;
        match value {
            Value::Place(from) if place.ty.is_array() => {
                let size = from.ty.size().unwrap_or(0).min(place.ty.size().unwrap_or(MAX_SIZE));
                let extent = Extent::Bytes(Operand::Int(size.into()));
                self.code.emit(Op::Copy { to: Box::new(place), from: Box::new(from), extent }, span);
            }
            value => _ = self.store(&place, value, span),
        }
    }

    fn part(&mut self, cursor: &Cursor, index: Operand, span: Span) -> Place {
        match cursor.place.ty.kind() {
            Kind::Record(record) => match record.fields.get(cursor.next as usize) {
                Some(field) => super::expressions::field_place(cursor.place.clone(), field),
                None => cursor.place.clone(),
            },
            Kind::Array(..) | Kind::Packed(_) => self.element(cursor.place.clone(), index, span),
            _ => cursor.place.clone(),
        }
    }

    fn next_part(&mut self, cursors: &[Cursor], span: Span) -> Option<Place> {
        cursors.last().map(|cursor| self.part(cursor, Operand::Int(cursor.next.into()), span))
    }

    fn designate(&mut self, cursors: &mut Vec<Cursor>, designators: &[Designator], span: Span) -> Option<()> {
        cursors.truncate(1);
        for (position, designator) in designators.iter().enumerate() {
            if position > 0 {
                let inner = self.next_part(cursors, span)?;
                cursors.push(Cursor::new(inner));
            }
            match designator {
                Designator::Field(name) => {
                    let path = super::expressions::field_path(cursors.last()?.place.ty, *name)?;
                    for (depth, index) in path.into_iter().enumerate() {
                        if depth > 0 {
                            let inner = self.next_part(cursors, span)?;
                            cursors.push(Cursor::new(inner));
                        }
                        cursors.last_mut()?.next = index as u64;
                    }
                }
                Designator::Index(first, last) => {
                    let mut index =
                        |expr| self.required_constant(expr).map(|index| index.clamp(0, MAX_SIZE.into()) as u64);
                    let first = index(first)?;
                    let last = last.as_ref().map_or(Some(first), index)?;
                    let cursor = cursors.last_mut()?;
                    (cursor.next, cursor.more) = (first, last.saturating_sub(first));
                }
            }
        }
        Some(())
    }

    /// Every place that the cursors stand for, which is several under a range designator.
    fn places(&mut self, cursors: &[Cursor], span: Span) -> Vec<Place> {
        let mut places = vec![cursors[0].place.clone()];
        for cursor in cursors {
            let spelled_out = (cursor.more + 1).saturating_mul(places.len() as u64) <= MAX_REPEATS;
            let indices: Vec<Operand> = match spelled_out {
                true => (cursor.next..=cursor.next + cursor.more).map(|index| Operand::Int(index.into())).collect(),
                false => vec![Operand::Unknown],
            };
            let pairs = places.iter().flat_map(|place| indices.iter().map(move |index| (place, *index)));
            places = pairs
                .map(|(place, index)| self.part(&Cursor { place: place.clone(), ..*cursor }, index, span))
                .collect();
        }
        places
    }

    /// Walks a braced list, and gives the number of outermost parts that it reaches. If `counting`, it stores nothing,
    /// and at file scope looks at no name, since that name's type may be waiting for this count.
    fn entries(&mut self, place: Place, entries: &Entries, counting: bool, span: Span) -> u64 {
        let (mut cursors, mut count) = (vec![Cursor::new(place)], 0);
        for (designators, initializer) in entries {
            if !designators.is_empty() && self.designate(&mut cursors, designators, span).is_none() {
                // The value may still hold a pointer, so it goes somewhere in the object.
                cursors.truncate(1);
                if !cursors[0].place.ty.has_unknown() {
                    self.invalid(span, "this initialiser names a part that its object does not have".into());
                }
                cursors[0].next = 0;
            }
            while cursors.len() > 1 && cursors.last().is_some_and(|cursor| !cursor.has_room()) {
                cursors.pop();
                cursors.last_mut().into_iter().for_each(Cursor::advance);
            }
            if !cursors[0].has_room() && !cursors[0].place.ty.has_unknown() {
                continue;
            }
            let mut value = None;
            if let Initializer::Expr(expr) = initializer {
                let is_string = matches!(expr.kind, ExprKind::Strings(_));
                let opaque = counting && self.owner.is_none() && !matches!(expr.kind, ExprKind::Compound(..));
                value = (!is_string && !opaque).then(|| self.rvalue(expr));
                let fits = |ty: Type| {
                    is_string_for(ty, expr) || value.as_ref().is_some_and(|value| value.ty().is_compatible(ty))
                };
                while let Some(inner) =
                    self.next_part(&cursors, span).filter(|inner| inner.ty.is_aggregate() && !fits(inner.ty))
                {
                    let inner = Cursor::new(inner);
                    if !inner.has_room() || matches!(inner.place.ty.kind(), Kind::Tag(_)) {
                        break;
                    }
                    cursors.push(inner);
                }
            }
            if !counting {
                for place in self.places(&cursors, span) {
                    match &value {
                        Some(value) => self.put(&place, value.clone(), span),
                        None => self.fill(&place, initializer, span),
                    }
                }
            }
            count = count.max(cursors[0].next + cursors[0].more + 1);
            cursors.last_mut().into_iter().for_each(Cursor::advance);
        }
        count
    }
}
