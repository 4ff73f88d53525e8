//! The code that the C library runs round a program: its start, its end, and the end of each thread.

use racelens_syntax::{Db, Span, Unit};

use super::Lowerer;
use super::life_cycle::*;
use crate::code::*;
use crate::features::{self, Feature};
use crate::file_scope::{self, Binding};
use crate::models;
use crate::program::{self, Program, Trigger};
use crate::symbol::{Linkage, Symbol};
use crate::types::{Length, Type};

/// The body of a made-up function.
pub(crate) fn runtime(db: &dyn Db, program: Program<'_>, unit: Unit, symbol: Symbol) -> Option<Body> {
    let (mut lowerer, span) = (Lowerer::new(db, unit, Some((program, symbol))), Span::default());
    match (symbol.linkage(), symbol.name().as_str()) {
        (Linkage::Thread(function), _) => run_thread(&mut lowerer, function),
        _ if symbol == Symbol::start() => start(&mut lowerer, program),
        (_, EXIT) => {
            lowerer.run_handlers(EXIT_HANDLERS, span);
            for &destructor in &program::entries(db, program).destructors {
                call_listed(&mut lowerer, program, destructor, Direction::Backwards);
            }
        }
        (_, QUICK_EXIT) => lowerer.run_handlers(QUICK_EXIT_HANDLERS, span),
        (_, KEY_DESTRUCTORS) if features::is_provided(db, program, Feature::Keys) => lowerer.run_key_destructors(span),
        (_, KEY_DESTRUCTORS | NOTHING) => {}
        (_, THREAD_END) => lowerer.end_thread_data(program, span),
        (_, THREAD_EXIT) => lowerer.finish_thread(span),
        (_, FORK) => lowerer.fork(program, span),
        (_, name) if symbol.is_deferred_call() => lowerer.make_deferred_call(name, span),
        _ => return None,
    }
    lowerer.code.jump(Jump::Return(Operand::Unknown), span);
    Some(lowerer.finish(true))
}

/// Gives the control of that `once`, if the program's tasks wait for it.
fn enter_scheduler_start(lowerer: &mut Lowerer<'_>) -> Option<Operand> {
    if !lowerer.uses(Feature::HeldTasks) {
        return None;
    }
    let control = lowerer.hidden_object(models::SCHEDULER_START, Span::default());
    lowerer.code.define(lowerer.target.int(), Span::default(), |dst| Op::OnceBegin { dst, control });
    Some(control)
}

fn run_thread(lowerer: &mut Lowerer<'_>, function: Symbol) {
    let (pointer, span) = (lowerer.target.void_pointer(), Span::default());
    let argument = lowerer.made_up_parameters([pointer].into_iter());
    if let Some(control) = enter_scheduler_start(lowerer) {
        lowerer.code.emit(Op::OnceEnd(control), span);
    }
    lowerer.push_outermost_cleanup(THREAD_END, span);
    let (callee, arguments) = (Callee::Value(Operand::Function(function)), lowerer.arguments(argument.into_iter()));
    let result = lowerer.code.define(pointer, span, |dst| Op::Call { dst: Some(dst), callee, arguments });
    lowerer.call_made_up(THREAD_END, span);
    lowerer.code.jump(Jump::Return(result), span);
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Forwards,
    Backwards,
}

/// Calls a constructor or a destructor, or those that a variable in a section such as `.init_array` lists.
fn call_listed(lowerer: &mut Lowerer<'_>, program: Program<'_>, symbol: Symbol, direction: Direction) {
    let (pointer, span) = (lowerer.target.void_pointer(), Span::default());
    let call = |function| Op::Call { dst: None, callee: Callee::Value(function), arguments: Vec::new() };
    let variable = program::variable(lowerer.db, program, symbol);
    if variable.ty.is_void() {
        return lowerer.code.emit(call(Operand::Function(symbol)), span);
    }
    let mut indices = Vec::from_iter(0..variable.ty.size().unwrap_or(0) / lowerer.target.pointer);
    if direction == Direction::Backwards {
        indices.reverse();
    }
    for index in indices {
        let list = Place::new(Base::Global(symbol), Type::array(pointer, Length::Open));
        let place = lowerer.element(list, Operand::Int(index.into()), span);
        let function = lowerer.load(place, span).op;
        let arguments = [Operand::Unknown; 3].map(|value| Passing { value, pointee: None });
        lowerer.call_if_set(function, arguments.into(), span);
    }
}

/// What outside code passes for a parameter. A pointer to a struct has that type from the start, so that the address of
/// its first member, which takes no step to work out, is known to be one.
fn outside_value(lowerer: &mut Lowerer<'_>, ty: Type) -> Operand {
    let (pointer, span) = (lowerer.target.void_pointer(), Span::default());
    if !ty.has_pointers() && !ty.is_aggregate() {
        return lowerer.code.assign(pointer, Rvalue::Use(Operand::Unknown), span);
    }
    let value = lowerer.code.assign(pointer, Rvalue::Outside, span);
    match ty.pointee().map(|pointee| lowerer.complete(pointee)).filter(|pointee| pointee.record().is_some()) {
        Some(record) => {
            let place = Place::new(Base::Pointer(value, record), record);
            lowerer.code.assign(pointer, Rvalue::Address(Box::new(place)), span)
        }
        None => value,
    }
}

/// The code of the first thread.
fn start(lowerer: &mut Lowerer<'_>, program: Program<'_>) {
    let (db, span) = (lowerer.db, Span::default());
    let entries = program::entries(db, program);
    let call = |function: Symbol, arguments| Op::Call {
        dst: None,
        callee: Callee::Value(Operand::Function(function)),
        arguments,
    };
    let (int, pointer) = (lowerer.target.int(), lowerer.target.void_pointer());
    let is_module = program::is_kernel(db, program);
    // A library is not unloaded while its functions run, though the threads that it has started may.
    let is_unloaded = is_module || (entries.main.is_none() && lowerer.uses(Feature::ExitHandlers));
    let key = if is_unloaded { lowerer.hidden_object(models::MODULE, span) } else { Operand::Int(0) };
    if entries.main.is_some() && lowerer.has_work_at_thread_exit() {
        lowerer.push_outermost_cleanup(THREAD_EXIT, span);
    }
    let outside_arguments = |lowerer: &mut Lowerer<'_>, function: Symbol| {
        let signature = program::home(db, program, function).and_then(|(_, unit)| {
            match file_scope::ordinary(db, unit, function.name())? {
                Binding::Function { ty, .. } => ty.signature(),
                _ => None,
            }
        });
        let types = signature.and_then(|signature| signature.parameters.clone()).unwrap_or_else(|| vec![pointer; 8]);
        Vec::from_iter(types.iter().map(|ty| outside_value(lowerer, *ty)))
    };
    enter_scheduler_start(lowerer);
    for &constructor in &entries.constructors {
        if !program::variable(db, program, constructor).ty.is_void() {
            call_listed(lowerer, program, constructor, Direction::Forwards);
            continue;
        }
        // What a module's set-up hands back is a handle, which the rest of the kernel does not look into.
        let is_library = entries.main.is_none() && !is_module;
        let arguments = if is_library { outside_arguments(lowerer, constructor) } else { Vec::new() };
        lowerer.code.emit(
            call(constructor, arguments.into_iter().map(|value| Passing { value, pointee: None }).collect()),
            span,
        );
    }
    for &function in &entries.concurrent {
        let arguments = outside_arguments(lowerer, function);
        lowerer
            .code
            .emit(Op::Register { function: Operand::Function(function), arguments, role: Role::Free, key }, span);
    }
    for &(handler, trigger) in &entries.handlers {
        let (arguments, key) = (outside_arguments(lowerer, handler), lowerer.hidden_object(models::PROCESSOR, span));
        let role = if trigger == Trigger::Unmaskable { Role::Serial } else { Role::Handler(Interrupt::Hard) };
        lowerer.code.emit(Op::Register { function: Operand::Function(handler), arguments, role, key }, span);
    }
    // The threads of outside code end too.
    if !entries.concurrent.is_empty() && features::is_provided(db, program, Feature::Keys) {
        let function = Operand::Function(Symbol::library(KEY_DESTRUCTORS));
        lowerer.code.emit(Op::Register { function, arguments: Vec::new(), role: Role::Free, key }, span);
    }
    if is_unloaded {
        lowerer.sync(SyncOp::Withdraw, key, Operand::Int(0), span);
    }
    if is_module {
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
    }
    if entries.main.is_some() || (is_unloaded && !is_module) {
        lowerer.exit(span);
    }
    lowerer.code.jump(Jump::ExitThread(Operand::Unknown), span);
}
