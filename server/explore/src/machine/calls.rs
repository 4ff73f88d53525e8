//! Calls and returns, initialisers, and unknown code.

use racelens_ir::{BlockId, Callee, Kind, Operand, Passing, Symbol, VARARG_SLOT, Var};
use smallvec::SmallVec;

use super::{Frame, Machine, Outcome, Receiver, Stop};
use crate::inputs::{Source, Value};
use crate::memory::{Cell, Content, Pointer, Role};

const MAX_FRAMES: usize = 2000;
/// An initialiser that takes more steps leaves its variable unknown.
const MAX_INITIALISER_STEPS: u64 = 100_000;

impl Machine<'_, '_> {
    pub(super) fn function_at(&mut self, function: Operand) -> Outcome<Symbol> {
        if let Operand::Function(symbol) = function {
            return Ok(symbol);
        }
        let pointer = self.number(function)?.and_then(|address| self.memory.pointer(address));
        match pointer.map(|pointer| (self.memory.objects[pointer.object].role, pointer.offset)) {
            Some((Role::Function(symbol), 0)) => Ok(symbol),
            _ => Err(Stop::Stuck),
        }
    }

    /// Gives the result, unless the callee has a body, which then starts to run.
    pub(super) fn call(&mut self, dst: Option<Var>, callee: Callee, arguments: &[Passing]) -> Outcome<Option<Value>> {
        let symbol = if let Callee::Value(function) = callee { Some(self.function_at(function)?) } else { None };
        let values: SmallVec<[Value; 4]> =
            arguments.iter().map(|argument| self.value(argument.value)).collect::<Outcome<_>>()?;
        match symbol.and_then(|symbol| self.code.find(symbol)) {
            Some(function) => self.enter(function, &values, Receiver::Register(dst)).map(|()| None),
            None => self.call_unknown(dst, arguments, &values).map(Some),
        }
    }

    pub(super) fn enter(&mut self, function: usize, arguments: &[Value], receiver: Receiver) -> Outcome<()> {
        let (body, blame) = (self.code.functions[function].body, self.site());
        let thread = &mut self.threads[self.current];
        if body.damaged || !body.gaps.is_empty() || thread.frames.len() >= MAX_FRAMES {
            return Err(Stop::Stuck);
        }
        let base = thread.registers.len();
        thread.registers.resize(base + body.locals.len(), Value::Unset);
        let objects = SmallVec::new();
        thread.frames.push(Frame {
            function,
            body,
            block: BlockId::ENTRY,
            position: 0,
            base,
            receiver,
            objects,
            blame,
        });
        self.steps += 2 + body.locals.len() as u64 / 24;
        for (index, local) in body.locals[..body.parameters].iter().enumerate() {
            let value = arguments.get(index).copied().unwrap_or(Value::Opaque);
            self.thread().registers[base + index] = self.cast(value, local.ty.scalar())?;
        }
        if let Some(area) = body.varargs {
            let address = self.local_address(area)?;
            let object = self.resolve(address, 0)?.object;
            for (value, index) in arguments.iter().skip(body.parameters).zip(0..) {
                self.put(
                    Pointer { object, offset: index * VARARG_SLOT },
                    Cell { size: VARARG_SLOT, content: Content::Value(*value) },
                );
            }
        }
        Ok(())
    }

    pub(super) fn pop(&mut self) -> Outcome<Receiver> {
        let thread = &mut self.threads[self.current];
        let frame = thread.frames.pop().ok_or(Stop::Stuck)?;
        thread.registers.truncate(frame.base);
        thread.unwinding.leave(thread.frames.len());
        for object in frame.objects {
            let object = &mut self.memory.objects[object];
            object.role = Role::Gone(self.current, thread.clock.get(self.current));
            thread.history.drift ^= std::mem::take(&mut object.drift);
        }
        Ok(frame.receiver)
    }

    pub(super) fn leave(&mut self, value: Value) -> Outcome<()> {
        if self.initialising {
            return Err(Stop::Pause);
        }
        if self.thread().frames.len() == 1 {
            return match self.thread().rounds {
                Some(rounds) => self.go_on_with_rounds(rounds, value),
                None => self.end_thread(value),
            };
        }
        let function = self.threads[self.current].frames.last().map(|frame| self.code.functions[frame.function].symbol);
        let is_main =
            self.current == 0 && self.threads[0].frames.len() == 2 && function.is_some_and(|own| own.name() == "main");
        if let (true, Value::Int(status), 1) = (is_main, self.known(value), self.code.runs) {
            self.findings.status = Some(status);
        }
        match self.pop()? {
            Receiver::Register(None) => self.finish_instruction(None, value),
            Receiver::Register(Some(dst)) => {
                let value = self.cast(value, self.local(dst)?.0.ty.scalar())?;
                self.finish_instruction(Some(dst), value);
            }
            Receiver::Callers(ty) => _ = self.shared_objects.insert(ty, value),
        }
        Ok(())
    }

    /// Runs a variable's initialiser, when the variable is first used.
    pub(super) fn initialise(&mut self, object: usize, symbol: Symbol) {
        self.memory.objects[object].role = Role::Data;
        let Some(function) = self.code.find(symbol) else { return };
        let (depth, limit) = (self.thread().frames.len(), self.steps + MAX_INITIALISER_STEPS);
        let outer = (self.span, std::mem::take(&mut self.granted), std::mem::replace(&mut self.initialising, true));
        let mut outcome = self.enter(function, &[], Receiver::Register(None));
        while outcome.is_ok() && self.steps < limit {
            self.steps += 1;
            outcome = self.step();
        }
        if outcome != Err(Stop::Pause) {
            self.memory.objects[object].forget();
        }
        while self.thread().frames.len() > depth && self.pop().is_ok() {}
        (self.span, self.granted, self.initialising) = outer;
    }

    /// Whether the instruction's result is ever looked at.
    pub(super) fn is_used(&self, dst: Var) -> bool {
        let frame = self.threads[self.current].frames.last();
        frame.is_some_and(|frame| frame.body.is_live_at(frame.block, frame.position + 1, dst))
    }

    /// Unknown code that is only asked for a number gives any. Any other is there for an effect, which may be to take a
    /// lock, so it is passed only while no other thread exists, and what it can reach is then no longer known.
    fn call_unknown(&mut self, dst: Option<Var>, arguments: &[Passing], values: &[Value]) -> Outcome<Value> {
        let mut pending = Vec::new();
        for (argument, value) in arguments.iter().zip(values) {
            let value = if argument.pointee.is_some() { self.settle(*value, &[])? } else { self.known(*value) };
            let is_constant = argument.pointee.is_some_and(|pointee| pointee.qualifiers.constant);
            pending.push((value, is_constant));
            if value == Value::Opaque && argument.pointee.is_some() && self.threads.len() > 1 {
                return Err(Stop::Stuck);
            }
        }
        let mut seen = rustc_hash::FxHashSet::default();
        while let Some((value, is_constant)) = pending.pop() {
            let Value::Int(address) = self.usual(value) else { continue };
            let Some(Pointer { object, .. }) =
                self.memory.pointer(address).filter(|at| seen.insert((at.object, is_constant)))
            else {
                continue;
            };
            self.resolve(self.memory.address(Pointer { object, offset: 0 }), 0)?;
            let object = &mut self.memory.objects[object];
            match object.role {
                Role::Constant => continue,
                Role::Function(_) => return Err(Stop::Stuck),
                _ if self.threads.len() > 1 => return Err(Stop::Stuck),
                _ => {}
            }
            pending.extend(object.values().map(|value| (value, false)));
            self.steps += 8;
            if !is_constant {
                object.forget();
            }
        }
        let result =
            dst.filter(|dst| self.is_used(*dst)).map(|dst| self.local(dst).map(|(local, _)| local.ty)).transpose()?;
        if result.is_none() && self.threads.len() > 1 {
            return Err(Stop::Stuck);
        }
        self.incomplete = true;
        Ok(match result {
            Some(ty) if *ty.kind() == Kind::Unknown => self.any_of(self.code.target.int(), Source::Call),
            Some(ty) => self.any_of(ty, Source::Call),
            None => Value::Opaque,
        })
    }

    /// A value as it is if no call fails.
    pub(super) fn usual(&self, value: Value) -> Value {
        match self.known(value) {
            Value::Lazy(index) if let crate::inputs::Term::Input(input) = &self.terms[index as usize] => {
                input.usual.map_or(value, Value::Int)
            }
            value => value,
        }
    }
}
