//! The callers of a library. Each calls one exported function.
//!
//! They share one object of each struct type. It comes from an exported function that returns such an object, if there is
//! one, and is otherwise filled with zeroes.

use racelens_ir::{Jump, Kind, Local, Operand, Symbol, Type, program};

use super::{Machine, Outcome, Receiver, Stop};
use crate::Owner;
use crate::inputs::{Source, Value};
use crate::memory::{Content, Object, Pointer};
use crate::trace::{Deed, Event};

/// The struct that a type points to.
fn record_behind(ty: Type) -> Option<Type> {
    ty.pointee().map(Type::unqualified).filter(|pointee| matches!(pointee.kind(), Kind::Tag(_) | Kind::Record(_)))
}

impl<'db> Machine<'_, 'db> {
    /// Says whether it is done. If not, it has started a call that must end first.
    pub(super) fn register(&mut self, function: Operand) -> Outcome<bool> {
        self.incomplete = true;
        let (Operand::Function(symbol), None) = (function, self.site()) else { return Ok(true) };
        // The callers start together, once all that they need is made.
        let callers = self.setup.callers;
        if callers.first() != Some(&symbol) {
            return Ok(true);
        }
        for &caller in callers {
            for ty in self.parameters(caller)?.iter().filter_map(|parameter| record_behind(parameter.ty)) {
                if let Some(maker) = self.maker(ty).filter(|_| !self.shared_objects.contains_key(&ty)) {
                    let (arguments, function) = (self.arguments(maker, 0)?, self.code.find(maker).ok_or(Stop::Stuck)?);
                    self.note(Deed::Makes(maker));
                    return self.enter(function, &arguments, Receiver::Callers(ty)).map(|()| false);
                }
            }
        }
        for &caller in callers {
            let arguments = self.arguments(caller, self.threads.len())?;
            let thread = self.start(caller, &arguments)?;
            self.threads[thread].is_caller = true;
            self.trace.push(Event { thread, site: None, deed: Deed::Enters });
        }
        Ok(true)
    }

    fn parameters(&mut self, function: Symbol) -> Outcome<&'db [Local]> {
        let index = self.code.find(function).ok_or(Stop::Stuck)?;
        let body = self.code.functions[index].body;
        Ok(&body.locals[..body.parameters])
    }

    fn maker(&mut self, ty: Type) -> Option<Symbol> {
        let (db, program) = (self.code.db, self.code.program);
        *self.code.makers.entry(ty).or_insert_with(|| {
            let makes = |function: &Symbol| {
                let body = racelens_ir::body(db, program, *function)?;
                let is_it = |local: &Local| record_behind(local.ty) == Some(ty);
                let gives = |block: &racelens_ir::Block| matches!(block.jump, Jump::Return(Operand::Var(var)) if is_it(&body.locals[var.index()]));
                let parameters = &body.locals[..body.parameters];
                let records = parameters.iter().filter(|parameter| record_behind(parameter.ty).is_some()).count();
                (body.blocks.iter().any(gives) && !parameters.iter().any(is_it)).then_some((records, *function))
            };
            program::entries(db, program).concurrent.iter().filter_map(makes).min_by_key(|maker| maker.0).map(|maker| maker.1)
        })
    }

    fn arguments(&mut self, function: Symbol, thread: usize) -> Outcome<Vec<Value>> {
        let (mut arguments, body) =
            (Vec::new(), racelens_ir::body(self.code.db, self.code.program, function).ok_or(Stop::Stuck)?);
        for (parameter, var) in body.locals[..body.parameters].iter().zip(0..) {
            let record = record_behind(parameter.ty);
            arguments.push(match parameter.ty.pointee() {
                _ if let Some(known) = record.and_then(|ty| self.shared_objects.get(&ty)) => *known,
                Some(pointee) if !pointee.is_function() => {
                    let object = self.memory.objects.len();
                    let address =
                        self.memory.add(Object::new(Owner::Other, None, None, Content::Bytes(0))).ok_or(Stop::Stuck)?;
                    if let Some(ty) = record {
                        self.shared_objects.insert(ty, Value::Int(address));
                        self.note(Deed::MakesBlank((Pointer { object, offset: 0 }, u64::MAX)));
                    }
                    Value::Int(address)
                }
                _ => {
                    let value =
                        self.any_of(parameter.ty, Source::Parameter(body.parameter_name(racelens_ir::Var(var))));
                    if let Value::Lazy(index) = value
                        && let crate::inputs::Term::Input(input) = &mut self.terms[index as usize]
                    {
                        input.thread = thread;
                    }
                    value
                }
            });
        }
        Ok(arguments)
    }
}
