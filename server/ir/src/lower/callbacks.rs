//! The effects of a model that register functions, call them, or hold them off.

use racelens_syntax::{Name, Span};

use super::calls::Passed;
use super::expressions::{field_path, field_place};
use super::{Lowerer, Typed};
use crate::code::*;
use crate::file_scope::Binding;
use crate::models::Verb;
use crate::symbol::{Linkage, Symbol};
use crate::types::Type;

impl Lowerer<'_> {
    pub(super) fn hidden_object(&mut self, name: &str, span: Span) -> Operand {
        self.address(Place::new(Base::Global(Symbol::library(name)), Type::void()), span).op
    }

    /// A modelled function. Each place that names one has a copy of its own, so that their arguments stay apart.
    pub(super) fn modelled_function(&mut self, name: Name) -> Typed {
        let owner = self.owner.map_or(name, |(_, owner)| owner.name());
        let place = Name::new(&format!("{owner} {}", self.code.current.0));
        Typed { op: Operand::Function(Symbol::new(name, Linkage::Internal(place))), ty: self.target.void_pointer() }
    }

    fn tagged(&mut self, pointer: Operand, tag: &str) -> Option<Place> {
        let named =
            || if let Binding::Type(ty) = self.lookup(Name::new(tag))? { Some(self.complete(ty)) } else { None };
        let ty = self.lookup_tag(Name::new(tag)).or_else(named)?;
        Some(Place::new(Base::Pointer(pointer, ty), ty))
    }

    /// The address of a member, which is named as `tag.member`.
    pub(super) fn field(&mut self, pointer: Operand, name: &str, span: Span) -> Typed {
        let place = name.split_once('.').and_then(|(tag, member)| {
            let record = self.tagged(pointer, tag)?;
            let mut path = field_path(record.ty, Name::new(member))?.into_iter();
            path.try_fold(record, |outer, index| {
                outer.ty.record().map(|record| field_place(outer, &record.fields[index]))
            })
        });
        let ty = self.target.void_pointer();
        match place {
            Some(place) => self.address(place, span),
            None => {
                self.gap(racelens_syntax::GapKind::Unsupported, span, format!("a model needs the member `{name}`"));
                Typed { op: self.code.assign(ty, Rvalue::Outside, span), ty }
            }
        }
    }

    /// `words` are the struct's tag, and then the members to leave out.
    pub(super) fn register_members(&mut self, key: Operand, words: &[Name], span: Span) -> Option<()> {
        let table = self.tagged(key, words.first()?)?;
        for field in
            table.ty.record()?.fields.iter().filter(|field| field.name.is_none_or(|name| !words[1..].contains(&name)))
        {
            let Some(signature) = field.ty.signature() else { continue };
            let (function, pointer) =
                (self.load(field_place(table.clone(), field), span).op, self.target.void_pointer());
            let mut argument = |ty: &Type| {
                if ty.has_pointers() { self.code.assign(pointer, Rvalue::Outside, span) } else { Operand::Unknown }
            };
            let arguments = signature.parameters.iter().flatten().map(&mut argument).collect();
            self.code.emit(Op::Register { function, arguments, role: Role::Within, key }, span);
        }
        Some(())
    }

    /// Calls the first of some values with the others.
    pub(super) fn invoke_once(&mut self, values: &[Passed], ty: Type, span: Span) -> Typed {
        let Some((function, arguments)) = values.split_first() else { return self.void() };
        let (dst, arguments) = (self.code.temp(ty), self.arguments(arguments.iter().map(|passed| passed.value)));
        self.code.emit(Op::Call { dst: Some(dst), callee: Callee::Value(function.value.op), arguments }, span);
        Typed { op: Operand::Var(dst), ty }
    }

    /// There is no result for the verbs of other kinds.
    pub(super) fn callback_effect(&mut self, verb: Verb, values: &[Passed], span: Span) -> Option<Typed> {
        let (int, none) = (self.target.int(), Operand::Int(0));
        let operands = Vec::from_iter(values.iter().map(|passed| passed.value.op));
        let (role, key, rest) = match (verb, &operands[..]) {
            (Verb::Register, rest) => (Role::Free, none, rest),
            (Verb::RegisterSignal, rest) => (Role::Handler(Interrupt::Signal), none, rest),
            (Verb::RegisterAll, [table]) => (Role::Table, *table, &operands[..]),
            (Verb::RegisterFor, [key, rest @ ..]) => (Role::Free, *key, rest),
            (Verb::RegisterSerial, [key, rest @ ..]) => (Role::Serial, *key, rest),
            (Verb::RegisterSoftIrq, [key, rest @ ..]) => (Role::Handler(Interrupt::Soft), *key, rest),
            (Verb::RegisterIrq, [key, rest @ ..]) => (Role::Handler(Interrupt::Hard), *key, rest),
            _ => {
                let op = match verb {
                    Verb::Withdraw | Verb::Flush => SyncOp::Withdraw,
                    Verb::MaskIrqs => SyncOp::Mask(Interrupt::Hard),
                    Verb::UnmaskIrqs | Verb::EnableIrqs => SyncOp::Unmask(Interrupt::Hard),
                    Verb::MaskSoftIrqs => SyncOp::Mask(Interrupt::Soft),
                    Verb::UnmaskSoftIrqs => SyncOp::Unmask(Interrupt::Soft),
                    Verb::MaskSignals => SyncOp::Mask(Interrupt::Signal),
                    _ => return None,
                };
                let object = operands.first().copied().unwrap_or_else(|| self.hidden_object("interrupts", span));
                let value = Operand::Int(matches!(verb, Verb::Flush | Verb::EnableIrqs).into());
                return Some(Typed {
                    op: self.code.define(int, span, |dst| Op::Sync { dst, op, object, value }),
                    ty: int,
                });
            }
        };
        if let Some((&function, arguments)) = rest.split_first().filter(|(function, _)| function.int().is_none()) {
            self.code.emit(Op::Register { function, arguments: arguments.to_vec(), role, key }, span);
        }
        Some(self.void())
    }
}
