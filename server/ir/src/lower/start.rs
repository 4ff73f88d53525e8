//! The code of the first thread.

use racelens_syntax::{Db, Span, Unit};

use super::Lowerer;
use crate::code::*;
use crate::file_scope::{self, Binding};
use crate::models;
use crate::program::{self, Program};
use crate::symbol::Symbol;
use crate::types::{Length, Type};

pub(crate) fn start(db: &dyn Db, program: Program<'_>, unit: Unit) -> Body {
    let mut lowerer = Lowerer::new(db, unit, Some((program, Symbol::start())));
    let (entries, span) = (program::entries(db, program), Span::default());
    let call = |function: Symbol, arguments| Op::Call {
        dst: None,
        callee: Callee::Value(Operand::Function(function)),
        arguments,
    };
    let (int, pointer) = (lowerer.target.int(), lowerer.target.void_pointer());
    let is_module = program::is_kernel(db, program);
    let key = if is_module { lowerer.hidden_object(models::MODULE, span) } else { Operand::Int(0) };
    for &destructor in entries.destructors.iter().filter(|_| !is_module) {
        let place = Box::new(Place::new(Base::Global(Symbol::library(models::EXIT_HANDLERS)), pointer));
        lowerer.code.emit(Op::Store { place, value: Operand::Function(destructor), order: Some(Order::SeqCst) }, span);
    }
    let outside_arguments = |lowerer: &mut Lowerer<'_>, function: Symbol| {
        let signature = program::home(db, program, function).and_then(|(_, unit)| {
            match file_scope::ordinary(db, unit, function.name())? {
                Binding::Function { ty, .. } => ty.signature(),
                _ => None,
            }
        });
        let argument = |ty: &Type| {
            if ty.has_pointers() || ty.is_aggregate() { Rvalue::Outside } else { Rvalue::Use(Operand::Unknown) }
        };
        let types = signature.and_then(|signature| signature.parameters.clone()).unwrap_or_else(|| vec![pointer; 8]);
        Vec::from_iter(types.iter().map(|ty| lowerer.code.assign(pointer, argument(ty), span)))
    };
    for &constructor in &entries.constructors {
        // What a module's set-up hands back is a handle, which the rest of the kernel does not look into.
        let is_library = entries.main.is_none() && !is_module;
        let arguments = if is_library { outside_arguments(&mut lowerer, constructor) } else { Vec::new() };
        lowerer.code.emit(
            call(constructor, arguments.into_iter().map(|value| Passing { value, pointee: None }).collect()),
            span,
        );
    }
    for &function in &entries.concurrent {
        let arguments = outside_arguments(&mut lowerer, function);
        lowerer
            .code
            .emit(Op::Register { function: Operand::Function(function), arguments, role: Role::Free, key }, span);
    }
    // A module is not unloaded while a file of its own is open, or while another module uses it.
    if is_module {
        lowerer.code.define(int, span, |dst| Op::Sync {
            dst,
            op: SyncOp::Withdraw,
            object: key,
            value: Operand::Int(0),
        });
        entries.destructors.iter().for_each(|destructor| lowerer.code.emit(call(*destructor, Vec::new()), span));
    }
    if let Some(main) = entries.main {
        let count = lowerer.code.assign(int, Rvalue::Input { least: 1, most: i32::MAX.into() }, span);
        let text = Place::new(
            Base::Global(Symbol::library(models::ARGUMENT_TEXT)),
            Type::array(lowerer.target.char(), Length::Open),
        );
        let list = Place::new(Base::Global(Symbol::library(models::ARGUMENTS)), Type::array(pointer, Length::Open));
        let (text, slot) = (lowerer.decay(text, span), lowerer.element(list.clone(), Operand::Unknown, span));
        lowerer.code.emit(Op::Store { place: Box::new(slot), value: text.op, order: None }, span);
        let list = lowerer.decay(list, span).op;
        lowerer.code.emit(call(main, [count, list, list].map(|value| Passing { value, pointee: None }).into()), span);
        lowerer.exit(span);
    }
    lowerer.code.jump(Jump::ExitThread(Operand::Unknown), span);
    lowerer.finish(true)
}
