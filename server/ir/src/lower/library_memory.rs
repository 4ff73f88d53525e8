//! The effects of a model that read and write memory.

use racelens_syntax::Span;

use super::calls::Passed;
use super::effects::Site;
use super::{Lowerer, Typed};
use crate::code::*;
use crate::features::Feature;
use crate::fold;
use crate::models::{self, Term, Verb};
use crate::symbol::Symbol;
use crate::types::{Kind, Scalar, Type};

/// For each argument of a `printf` format, its conversion. There is none if the format picks arguments by number.
fn conversions(format: &str) -> Option<Vec<char>> {
    let (mut found, mut chars) = (Vec::new(), format.chars());
    while chars.any(|c| c == '%') {
        for c in chars.by_ref() {
            match c {
                '$' => return None,
                '%' | 'm' => break,
                '*' => found.push('d'),
                _ if !c.is_ascii_alphabetic() || "hlLqjztI".contains(c) => {}
                _ => {
                    found.push(c);
                    break;
                }
            }
        }
    }
    Some(found)
}

impl Lowerer<'_> {
    /// The memory that a pointer argument stands for. A character pointer stands for a string.
    fn region(&mut self, pointer: &Passed, length: Option<&Passed>) -> Option<(Box<Place>, Extent)> {
        let is_pointer = pointer.value.ty.pointee().is_some() || *pointer.value.ty.kind() == Kind::Unknown;
        if !is_pointer || pointer.value.op.var().is_none() || pointer.text.is_some() {
            return None;
        }
        let ty = if pointer.original.pointee().is_some_and(|pointee| !pointee.is_void()) {
            pointer.original
        } else {
            pointer.value.ty
        };
        let place = self.through(Typed { ty, ..pointer.value });
        let typed = place.ty.size().is_some() && !place.ty.is_character() && !place.ty.has_unknown();
        let extent = match length {
            Some(length) => Extent::Bytes(length.value.op),
            None if typed => Extent::Typed,
            None => Extent::Rest,
        };
        (!place.ty.is_function()).then(|| (Box::new(place), extent))
    }

    pub(super) fn touch(&mut self, pointer: &Passed, length: Option<&Passed>, byte: Option<Operand>, span: Span) {
        if let Some((place, extent)) = self.region(pointer, length) {
            self.code.emit(byte.map_or(Op::Read(place.clone(), extent), |byte| Op::Fill(place, extent, byte)), span);
        }
    }

    /// Uses what a pointer leads to as a lock, a stream or the like. To set it up or tear it down `changes` it.
    pub(super) fn touch_object(&mut self, pointer: &Passed, changes: bool, span: Span) {
        let Some((place, _)) = self.region(pointer, None) else { return };
        let op =
            if changes { Op::Fill(place, Extent::Object, Operand::Unknown) } else { Op::Read(place, Extent::Object) };
        self.code.emit(op, span);
    }

    /// The pointer and the place of `load` and `store`, and whether the library guards it.
    fn cell(&mut self, term: &Term, site: &mut Site<'_>) -> (Typed, Place, Option<Order>) {
        let (pointer_term, is_anywhere) = match term {
            Term::Apply(Verb::Inside, inner) => (&inner[0], true),
            _ => (term, false),
        };
        let passed = self.term(pointer_term, site);
        let mut place = if is_anywhere { self.anywhere_in(&passed, site.span) } else { self.through(passed.value) };
        if place.ty.is_aggregate() || place.ty.is_character() || place.ty.size().is_none() {
            place.ty = self.target.void_pointer();
        }
        let is_guarded = match pointer_term {
            Term::Apply(Verb::Object, name) => {
                matches!(name[..], [Term::Word(name)] if Symbol::library(&name).is_bookkeeping())
            }
            Term::Apply(Verb::Private, _) => true,
            _ => false,
        };
        (passed.value, place, is_guarded.then_some(Order::SeqCst))
    }

    /// Some element of the array that a pointer leads into.
    pub(super) fn anywhere_in(&mut self, pointer: &Passed, span: Span) -> Place {
        let is_typed = pointer.original.pointee().is_some_and(|pointee| !pointee.is_void());
        let start = Typed { op: pointer.value.op, ty: if is_typed { pointer.original } else { pointer.value.ty } };
        self.advanced(self.through(start), Operand::Unknown, span)
    }

    /// The arguments that follow a format, or those in a `va_list`.
    fn formatted(&mut self, operands: &[Term], site: &mut Site<'_>) -> Vec<Passed> {
        match operands {
            [Term::Argument(format)] => site.arguments.iter().skip(format + 1).cloned().collect(),
            [_, list] => {
                let text = self.target.pointer_to(self.target.char());
                let list = self.term(list, site).value;
                let slot = self.load(Place { ty: text, ..self.through(list) }, site.span);
                let slots = Place::new(Base::Pointer(slot.op, text), self.target.integer_of_size(VARARG_SLOT, false));
                let any = self.advanced(slots, Operand::Unknown, site.span);
                vec![self.load(Place { ty: text, ..any }, site.span).into()]
            }
            _ => Vec::new(),
        }
    }

    fn print(&mut self, operands: &[Term], site: &mut Site<'_>) {
        let format = self.term(&operands[0], site);
        self.touch(&format, None, None, site.span);
        let conversions = format.text.as_deref().and_then(conversions);
        let counts = conversions.iter().flatten().any(|conversion| *conversion == 'n');
        // The arguments in a `va_list` can't be told apart.
        let conversions = conversions.filter(|_| operands.len() == 1);
        for (position, argument) in self.formatted(operands, site).iter().enumerate() {
            let is_text = argument.value.ty.pointee().is_none_or(|pointee| pointee.is_character() || pointee.is_void());
            match conversions.as_ref().map(|conversions| conversions.get(position)) {
                Some(Some('n')) => self.touch(argument, None, Some(Operand::Unknown), site.span),
                Some(Some('s' | 'S')) => self.touch(argument, None, None, site.span),
                None if counts => self.touch(argument, None, Some(Operand::Unknown), site.span),
                None if is_text => self.touch(argument, None, None, site.span),
                _ => {}
            }
        }
    }

    /// The numbers of an `input` come from outside the program.
    fn scan(&mut self, is_input: bool, operands: &[Term], site: &mut Site<'_>) {
        let (format, span) = (self.term(&operands[0], site), site.span);
        self.touch(&format, None, None, span);
        for argument in self.formatted(operands, site) {
            match self.region(&argument, None).map(|(place, extent)| (place.ty.scalar(), place, extent)) {
                Some((Scalar::Int { bits, signed }, place, Extent::Typed)) if is_input && place.ty.is_integer() => {
                    let (least, most) = fold::bounds(bits, signed);
                    let value = self.code.assign(place.ty, Rvalue::Input { least, most }, span);
                    self.code.emit(Op::Store { place, value, order: None }, span);
                }
                _ => self.touch(&argument, None, Some(Operand::Unknown), span),
            }
        }
    }

    /// Sends or receives bytes. Pointers can travel that way, in a buffer whose type holds them or, where the program
    /// makes a channel of its own, in any buffer.
    fn transmit(&mut self, sends: bool, buffer: &Passed, length: Option<&Passed>, span: Span) {
        self.touch(buffer, length, (!sends).then_some(Operand::Unknown), span);
        let Some((buffer, extent)) = self.region(buffer, length) else { return };
        let is_untyped =
            buffer.ty.is_void() || buffer.ty.is_character() || buffer.ty.size() >= Some(self.target.pointer);
        let carries_pointers = buffer.ty.has_pointers() || (is_untyped && self.uses(Feature::Channels));
        if !carries_pointers {
            return;
        }
        let channel = Place::new(Base::Global(Symbol::library(models::CHANNEL)), Type::void());
        let channel = Box::new(Place { ty: buffer.ty, ..self.advanced(channel, Operand::Unknown, span) });
        let (to, from) = if sends { (channel, buffer) } else { (buffer, channel) };
        self.code.emit(Op::Copy { to, from, extent }, span);
    }

    /// The effects on memory whose operands are not simply values. There is no result for the verbs of other kinds.
    pub(super) fn cell_effect(&mut self, verb: Verb, operands: &[Term], site: &mut Site<'_>) -> Option<Typed> {
        let span = site.span;
        match (verb, operands) {
            (Verb::Load, [pointer]) => {
                let (_, place, order) = self.cell(pointer, site);
                let ty = place.ty.unqualified();
                let op = self.code.define(ty, span, |dst| Op::Load { dst, place: Box::new(place), order });
                return Some(Typed { op, ty });
            }
            (Verb::Store, [pointer, value]) => {
                let value = self.term(value, site).value;
                let (pointer, place, order) = self.cell(pointer, site);
                let value = self.convert(value, place.ty, span).op;
                self.only_if(pointer.op, span, |this| {
                    this.code.emit(Op::Store { place: Box::new(place), value, order }, span)
                });
            }
            (Verb::Print, _) => self.print(operands, site),
            (Verb::Scan | Verb::Input, _) => self.scan(verb == Verb::Input, operands, site),
            (Verb::Read | Verb::Write, [Term::Rest(_)]) => {
                let byte = (verb == Verb::Write).then_some(Operand::Unknown);
                self.terms(operands, site).iter().for_each(|argument| self.touch(argument, None, byte, span));
            }
            _ => return None,
        }
        Some(self.void())
    }

    /// There is no result for the verbs of other kinds.
    pub(super) fn memory_effect(&mut self, verb: Verb, values: &[Passed], span: Span) -> Option<Typed> {
        match (verb, values) {
            (Verb::Read, [pointer, length @ ..]) => self.touch(pointer, length.first(), None, span),
            (Verb::ReadText, [pointer, most]) => {
                if let Some((place, _)) = self.region(pointer, None) {
                    self.code.emit(Op::Read(place, Extent::Text(most.value.op)), span);
                }
            }
            (Verb::Write, [pointer, length @ ..]) => self.touch(pointer, length.first(), Some(Operand::Unknown), span),
            (Verb::Fill, [pointer, byte, length]) => self.touch(pointer, Some(length), Some(byte.value.op), span),
            (Verb::Copy, [to, from, length @ ..]) => {
                let source = Passed { text: None, ..from.clone() };
                match (self.region(to, length.first()), self.region(&source, None)) {
                    (Some((to, extent)), Some((from, _))) => {
                        let extent = if length.is_empty() { Extent::Rest } else { extent };
                        self.code.emit(Op::Copy { to, from, extent }, span)
                    }
                    _ => self.touch(to, length.first(), Some(Operand::Unknown), span),
                }
            }
            (Verb::Send | Verb::Receive, [buffer, length @ ..]) => {
                self.transmit(verb == Verb::Send, buffer, length.first(), span)
            }
            (Verb::Use, [object]) => self.touch_object(object, false, span),
            (Verb::TearDown, [object]) => self.touch_object(object, true, span),
            (Verb::SetUp, [object]) => {
                self.touch_object(object, true, span);
                self.sync(SyncOp::Reset, object.value.op, Operand::Int(0), span);
            }
            (Verb::Reset, [lock]) => _ = self.sync(SyncOp::Reset, lock.value.op, Operand::Int(0), span),
            (Verb::Opaque, _) => {
                let arguments = self.arguments(values.iter().map(|passed| passed.value));
                self.code.emit(Op::Call { dst: None, callee: Callee::Opaque, arguments }, span);
            }
            (Verb::NewOnStack, [size]) => return Some(self.allocate_on_stack(size.value.op, span)),
            (Verb::Free, [pointer]) => self.code.emit(Op::Free(pointer.value.op), span),
            _ => return None,
        }
        Some(self.void())
    }
}
