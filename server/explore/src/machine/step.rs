//! The meaning of each instruction. One that pauses is run again from its start, so it changes nothing before that.

use racelens_ir::options::Check;
use racelens_ir::types::Scalar;
use racelens_ir::*;

use super::{Machine, Orders, Outcome, Status, Stop};
use crate::Fault;
use crate::inputs::{Source, Value};
use crate::memory::Content;

impl Machine<'_, '_> {
    pub(super) fn step(&mut self) -> Outcome<()> {
        let frame = self.threads[self.current].frames.last().ok_or(Stop::Stuck)?;
        let block = &frame.body.blocks[frame.block.index()];
        let Some(instr) = block.instrs.get(frame.position) else {
            self.span = block.jump_span;
            return self.jump(&block.jump);
        };
        self.span = instr.span;
        if self.setup.reorders.is_some() && !self.initialising {
            self.keep_order(&instr.op)?;
        }
        let value = match instr.op {
            Op::Assign(dst, ref value) => self.rvalue(value, dst)?,
            Op::Load { ref place, order, .. } => self.load(place, order.map(|order| self.order(order, false)))?,
            Op::Store { ref place, value, order } => {
                self.store(place, value, order.map(|order| self.order(order, false)))?
            }
            Op::Update { ref place, modify, value, order, .. } => {
                self.update(place, modify, value, self.order(order, false))?
            }
            Op::CompareSwap { ref place, expected, desired, order, on_failure, .. } => {
                self.compare_swap(place, [expected, desired], [self.order(order, false), self.order(on_failure, true)])?
            }
            Op::Fence(order) => self.fence(self.order(order, false))?,
            Op::Membar(before, after) => self.membar(before, after)?,
            Op::Read(ref place, Extent::Object) => self.use_object(place, false)?,
            Op::Fill(ref place, Extent::Object, _) => self.use_object(place, true)?,
            Op::Expire(ref place) => self.expire(place)?,
            Op::Read(ref place, extent) => self.read_bytes(place, extent)?,
            Op::Fill(ref place, extent, byte) => self.fill(place, extent, byte)?,
            Op::Copy { ref to, ref from, extent } => self.copy(to, from, extent)?,
            Op::Allocate { size, zeroed, .. } => self.allocate(size, zeroed)?,
            Op::Free(pointer) => self.free(pointer)?,
            Op::Call { dst, callee, ref arguments } => match self.call(dst, callee, arguments)? {
                Some(value) => value,
                None => return Ok(()),
            },
            Op::Lock { dst, lock, mode, busy } => self.lock(dst, lock, mode, busy)?,
            Op::Unlock(lock) => self.unlock(lock)?,
            Op::Wait { condition, lock, timeout, .. } => self.wait(condition, lock, timeout)?,
            Op::OnceBegin { control, .. } => self.once_begin(control)?,
            Op::OnceEnd(control) => self.once_end(control)?,
            Op::Sync { op, object, value, .. } => self.sync(op, object, value)?,
            Op::Spawn { handle, function, argument } => self.spawn(handle, function, argument)?,
            Op::Join { thread, .. } => self.join(thread)?,
            Op::Register { function, .. } => match self.register(function)? {
                true => Value::Opaque,
                false => return Ok(()),
            },
            Op::SetJump { dst, buffer, .. } => self.set_jump(dst, buffer)?,
        };
        self.finish_instruction(instr.op.defines(), value);
        Ok(())
    }

    fn order(&self, written: Order, on_failure: bool) -> Order {
        match self.setup.orders {
            Orders::Written => written,
            Orders::Strongest => Order::SeqCst,
            Orders::Raised(raises) => {
                self.site().and_then(|site| raises.get(&(site, on_failure))).map_or(written, |own| *own)
            }
        }
    }

    pub(super) fn finish_instruction(&mut self, dst: Option<Var>, value: Value) {
        let thread = &mut self.threads[self.current];
        if let Some(frame) = thread.frames.last_mut() {
            frame.position += 1;
            dst.into_iter().for_each(|dst| thread.registers[frame.base + dst.index()] = value);
        }
    }

    /// A variable of the running function, and the index of its register.
    pub(super) fn local(&self, var: Var) -> Outcome<(&Local, usize)> {
        let frame = self.threads[self.current].frames.last().ok_or(Stop::Stuck)?;
        Ok((frame.body.locals.get(var.index()).ok_or(Stop::Stuck)?, frame.base + var.index()))
    }

    pub(super) fn value(&mut self, operand: Operand) -> Outcome<Value> {
        Ok(match operand {
            Operand::Var(var) => {
                let (&Local { name, ty, .. }, index) = self.local(var)?;
                if matches!(self.thread().registers[index], Value::Unset) {
                    self.thread().registers[index] = self.any_of(ty, Source::Uninitialised(name));
                }
                self.threads[self.current].registers[index]
            }
            Operand::Int(number) => Value::Int(number),
            Operand::Float(bits) => Value::Float(f64::from_bits(bits)),
            Operand::Function(function) => Value::Int(self.function_address(function)?),
            Operand::Unknown => Value::Opaque,
        })
    }

    /// The value of an operand, with any input in it settled.
    pub(super) fn number(&mut self, operand: Operand) -> Outcome<Option<i128>> {
        let value = self.value(operand)?;
        Ok(if let Value::Int(number) = self.settle(value, &[])? { Some(number) } else { None })
    }

    fn rvalue(&mut self, value: &Rvalue, dst: Var) -> Outcome<Value> {
        match *value {
            Rvalue::Use(operand) | Rvalue::Retype(operand, _) => self.value(operand),
            Rvalue::Cast { value, to, .. } => {
                let value = self.value(value)?;
                self.cast(value, to)
            }
            Rvalue::Binary(op, scalar, a, b) => {
                let operands = [self.value(a)?, self.value(b)?];
                self.binary(op, scalar, operands)
            }
            Rvalue::Distance(a, b) => {
                Ok(self.number(a)?.zip(self.number(b)?).map_or(Value::Opaque, |(a, b)| Value::Int(a.wrapping_sub(b))))
            }
            Rvalue::Address(ref place) => Ok(self.address(place, false)?.map_or(Value::Opaque, Value::Int)),
            Rvalue::Outside => Ok(Value::Opaque),
            Rvalue::Input { least, most } => {
                let in_start = self.current == 0 && self.threads[0].frames.len() == 1;
                if !in_start {
                    return Ok(self.input(least, most, None, Source::Call));
                }
                self.argument_count =
                    self.input(least, most, None, Source::Parameter(Some(racelens_syntax::Name::new("argc"))));
                Ok(self.argument_count)
            }
            Rvalue::Outcome { usual, least, most } => {
                let usual = self.value(usual)?;
                Ok(match self.known(usual) {
                    Value::Int(usual) if (least..=most).contains(&usual) => {
                        self.input(least, most, Some(usual), Source::Call)
                    }
                    _ => Value::Opaque,
                })
            }
            Rvalue::Compute(what, ref operands) => self.compute(what, operands, self.local(dst)?.0.ty),
        }
    }

    fn allocate(&mut self, size: Operand, zeroed: bool) -> Outcome<Value> {
        let size = self.number(size)?.map(|size| u64::try_from(size).map_err(|_| Stop::Stuck)).transpose()?;
        let background = match size {
            _ if zeroed => Content::Bytes(0),
            Some(_) => Content::Uninitialised,
            None => Content::Opaque,
        };
        if size > Some(self.memory.most_size()) {
            return Err(Stop::Stuck);
        }
        if let Some(address) = self.reuse(size, zeroed)? {
            return Ok(Value::Int(address));
        }
        let object = crate::memory::Object::new(crate::Owner::Heap, None, size, background);
        let address = self.memory.add(object).ok_or(Stop::Stuck)?;
        self.had_effect();
        Ok(self.input(0, address, Some(address), Source::Call))
    }

    /// Stops the thread at undefined behaviour.
    pub(super) fn error<T>(&mut self, check: Check) -> Outcome<T> {
        if let Some(site) = self.site().filter(|_| self.code.checks(check)) {
            self.fail(Fault::Error(check, site), None);
        }
        Err(Stop::Stuck)
    }

    fn jump(&mut self, jump: &Jump) -> Outcome<()> {
        let next = match *jump {
            Jump::Goto(to) => to,
            Jump::Branch(test, then, otherwise) => {
                let test = self.value(test)?;
                if self.truth(test)? { then } else { otherwise }
            }
            Jump::Switch { value, ref cases, default } => {
                let value = self.value(value)?;
                self.case(value, cases)?.unwrap_or(default)
            }
            Jump::Return(value) => {
                if self.thread().frames.len() == 1 {
                    self.drain()?;
                }
                let value = self.value(value)?;
                return self.leave(value);
            }
            Jump::ExitThread(result) => return self.exit_thread(result),
            Jump::Fail => {
                self.site().into_iter().for_each(|site| self.fail(Fault::Assertion(site), None));
                return Err(Stop::Status(Status::Stopped));
            }
            Jump::Exit | Jump::Unreachable => return Err(Stop::Status(Status::Stopped)),
            Jump::LongJump => return self.long_jump(),
        };
        let frame = self.threads[self.current].frames.last_mut().ok_or(Stop::Stuck)?;
        (frame.block, frame.position) = (next, 0);
        let function = &mut self.code.functions[frame.function];
        let last = std::mem::replace(&mut function.visits[next.index()], self.code.runs);
        if last != self.code.runs {
            self.last_novelty = self.steps;
            self.code.covered += usize::from(last == 0);
        }
        if function.loop_heads[next.index()] { self.check_for_spinning() } else { Ok(()) }
    }

    fn case(&mut self, value: Value, cases: &[(i128, i128, BlockId)]) -> Outcome<Option<BlockId>> {
        let wide = Scalar::Int { bits: 128, signed: true };
        for &(least, most, to) in cases {
            let mut holds = |op, bound| {
                let test = self.binary(op, wide, [value, Value::Int(bound)])?;
                self.truth(test)
            };
            let taken = match value {
                Value::Int(number) => (least..=most).contains(&number),
                _ if least == most => holds(BinOp::Eq, least)?,
                _ => holds(BinOp::Ge, least)? && holds(BinOp::Le, most)?,
            };
            if taken {
                return Ok(Some(to));
            }
        }
        Ok(None)
    }
}
