//! A place as C would spell it. The IR has only byte offsets, so the members are found again from the types.

use super::Printer;
use crate::code::{Base, Place, Step};
use crate::types::{Kind, Type};
use crate::{file_scope, program};

/// A place that is spelled so far, with its type and the bytes that are still to be accounted for.
struct Path {
    text: String,
    /// The text is a pointer to the place, and not the place.
    is_pointer: bool,
    ty: Type,
    offset: i64,
}

impl Path {
    fn dereferenced(&self) -> String {
        if self.is_pointer { format!("(*{})", self.text) } else { self.text.clone() }
    }

    /// Goes into members and elements until the type is `wanted`. An offset that no member explains is spelled as `@8`.
    fn descend(&mut self, wanted: &dyn Fn(Type) -> bool) {
        while self.offset > 0 || (self.offset == 0 && !wanted(self.ty)) {
            match *self.ty.kind() {
                Kind::Record(ref record) => {
                    let mut holders = record.fields.iter().filter(|field| {
                        let within = self.offset as u64 >= field.offset;
                        within
                            && field
                                .size()
                                .filter(|size| *size > 0)
                                .is_none_or(|size| self.offset as u64 - field.offset < size)
                    });
                    let Some(field) = holders.clone().find(|field| wanted(field.ty)).or(holders.next()) else { break };
                    if let Some(name) = field.name {
                        self.text += &format!("{}{name}", if self.is_pointer { "->" } else { "." });
                        self.is_pointer = false;
                    }
                    (self.ty, self.offset) = (field.ty, self.offset - field.offset as i64);
                }
                Kind::Array(element, _) => {
                    let stride = element.size().unwrap_or(1).max(1) as i64;
                    (self.text, self.is_pointer) =
                        (format!("{}[{}]", self.dereferenced(), self.offset / stride), false);
                    (self.ty, self.offset) = (element, self.offset % stride);
                }
                _ => break,
            }
        }
        if self.offset != 0 {
            self.text = format!("{}@{}", self.dereferenced(), self.offset);
            (self.is_pointer, self.offset) = (false, 0);
        }
    }
}

impl Printer<'_> {
    fn start_of(self, base: Base) -> Path {
        let (text, ty) = match base {
            Base::Global(variable) => {
                (variable.name().to_string(), program::variable(self.db, self.program, variable).ty)
            }
            Base::Local(var) => (self.var(var), self.body.locals[var.index()].ty),
            Base::Literal(literal) => {
                let units = literal.units.iter().take_while(|unit| **unit != 0);
                (format!("{:?}", String::from_iter(units.filter_map(|unit| char::from_u32(*unit)))), Type::void())
            }
            Base::Pointer(pointer, view) => (self.operand(pointer), view),
        };
        let units = program::units(self.db, self.program).iter();
        let mut completed = units.map(|unit| file_scope::complete(self.db, *unit, ty));
        let ty = completed.find(|own| !matches!(own.kind(), Kind::Tag(_))).unwrap_or(ty);
        Path { text, is_pointer: matches!(base, Base::Pointer(..)), ty, offset: 0 }
    }

    pub(super) fn place(self, place: &Place) -> String {
        let mut path = self.start_of(place.base);
        for step in &place.steps {
            match *step {
                Step::Shift(bytes) => path.offset = path.offset.saturating_add(bytes),
                Step::Element { index, stride, .. } => {
                    path.descend(&|ty| matches!(*ty.kind(), Kind::Array(element, _) if element.size() == Some(stride)));
                    (path.text, path.is_pointer) = (format!("{}[{}]", path.dereferenced(), self.operand(index)), false);
                    if let Kind::Array(element, _) = *path.ty.kind() {
                        path.ty = element;
                    }
                }
                Step::Advance { index, stride } => {
                    path.descend(&|ty| ty.size().is_none_or(|size| size <= stride));
                    let pointer = if path.is_pointer { path.text } else { format!("(&{})", path.text) };
                    (path.text, path.is_pointer) = (format!("{pointer}[{}]", self.operand(index)), false);
                }
            }
        }
        path.descend(&|ty| ty.is_compatible(place.ty) || place.ty.is_void());
        if path.is_pointer { format!("*{}", path.text) } else { path.text }
    }
}
