//! The lines for each instruction.

use racelens_ir::*;

use super::code::{self, ANCHOR, Access, Argument, Constant, Instruction, Register, SWAPPED};
use super::{Cell, CountedPointer, Flattener, Frame, Term, UNKNOWN, cells};

/// What a copy or a fill writes.
#[derive(Clone, Copy)]
enum Source<'a> {
    /// The bytes at a place.
    Place(&'a Place),
    /// One byte throughout.
    Byte(Operand),
}

/// A base, and the bytes from it if they are known.
type Address = (Term, Option<i64>);

impl Flattener<'_, '_> {
    fn address(&mut self, frame: &mut Frame, place: &Place) -> Address {
        let base = match place.base {
            Base::Global(symbol) if matches!(symbol.linkage(), Linkage::Library { .. }) => Constant::Foreign.into(),
            Base::Global(symbol) if variable(self.db, self.program, symbol).thread_local => {
                self.emit(Instruction::Unsupported("a thread-local variable"), None);
                Constant::Unknown.into()
            }
            Base::Global(symbol) => Constant::Static(ANCHOR + 1 + self.code.variables.insert_full(symbol).0).into(),
            Base::Literal(_) => Constant::Foreign.into(),
            Base::Local(var) => frame.terms[var.index()].unwrap_or(Constant::Unknown.into()),
            Base::Pointer(pointer, _) => self.term(frame, pointer),
        };
        let distance = |step: &Step| match *step {
            Step::Shift(bytes) => Some(bytes),
            Step::Element { index, stride, .. } | Step::Advance { index, stride } => {
                index.int()?.checked_mul(stride.into())?.try_into().ok()
            }
        };
        (base, place.steps.iter().try_fold(0, |sum: i64, step| sum.checked_add(distance(step)?)))
    }

    fn pointer(&mut self, (base, offset): Address) -> Term {
        match (base, offset) {
            (_, Some(0)) => base,
            (Term::Slot(slots, at), Some(offset)) => Term::Slot(slots, at.saturating_add(offset)),
            _ => {
                let base = self.argument(base);
                Term::Argument(self.define(Instruction::Offset(base, offset)))
            }
        }
    }

    /// An access to a variable that is kept in registers, with its offset and its size. Says whether it can be made on those.
    fn access_slots(
        &mut self,
        slots: usize,
        bytes: Option<(i64, u64)>,
        access: Access,
        result: Option<Register>,
    ) -> bool {
        let (cells, registers): (Vec<Cell>, Vec<Register>) = self.slots[slots].cells.iter().copied().unzip();
        let own = cells.iter().position(|cell| bytes == Some((cell.offset, cell.size())));
        let counted = bytes.and_then(|(offset, size)| CountedPointer::at(&cells, offset, size));
        let value_of = |cell: usize| Argument::Register(registers[cell]);
        match (own, counted, access) {
            (Some(cell), _, Access::Load) => self.emit(Instruction::Move(value_of(cell)), result),
            (Some(cell), _, Access::Store(value)) => self.emit(Instruction::Move(value), Some(registers[cell])),
            (_, Some(word), Access::Load) => {
                self.emit(Instruction::Pack(word.order(), value_of(word.pointer), value_of(word.count)), result)
            }
            (_, Some(word), Access::Store(value)) => {
                self.emit(Instruction::PointerOf(word.order(), value), Some(registers[word.pointer]));
                self.emit(Instruction::CountOf(word.order(), value), Some(registers[word.count]));
            }
            (.., Access::Touch { writes }) if !writes || cells.iter().all(|cell| !cell.is_pointer()) => {
                for &register in registers.iter().filter(|_| writes) {
                    self.emit(Instruction::Move(UNKNOWN), Some(register));
                }
                self.emit(Instruction::Move(UNKNOWN), result);
            }
            _ => return false,
        }
        true
    }

    /// With no type, it is to bytes.
    pub(super) fn access(
        &mut self,
        (base, offset): Address,
        ty: Option<Type>,
        order: Option<Order>,
        access: Access,
        result: Option<Register>,
    ) {
        if let Term::Slot(slots, at) = base
            && self.access_slots(slots, offset.map(|offset| at + offset).zip(ty.and_then(Type::size)), access, result)
        {
            return;
        }
        let place = code::Place { order, ..code::Place::new(self.argument(base), offset, ty) };
        self.emit(Instruction::Access(place, access), result);
    }

    pub(super) fn load(&mut self, pointer: Term, ty: Type) -> Argument {
        let result = self.register();
        self.access((pointer, Some(0)), Some(ty), None, Access::Load, Some(result));
        Argument::Register(result)
    }

    fn scalar_access(
        &mut self,
        frame: &mut Frame,
        place: &Place,
        order: Option<Order>,
        access: Access,
        result: Option<Register>,
    ) {
        let address = self.address(frame, place);
        let is_bits = place.bits.is_some();
        let access = if is_bits { Access::Touch { writes: !matches!(access, Access::Load) } } else { access };
        self.access(address, if is_bits { None } else { Some(place.ty) }, order, access, result);
    }

    /// A copy or a clearing of a whole object goes cell by cell.
    fn overwrite(&mut self, frame: &mut Frame, to: &Place, extent: Extent, from: Source<'_>) {
        let target = self.address(frame, to);
        let source = match from {
            Source::Place(from) => Some(self.address(frame, from)),
            Source::Byte(_) => None,
        };
        let is_whole = extent == Extent::Typed
            || to.ty.size().is_some_and(|size| extent == Extent::Bytes(Operand::Int(size.into())));
        let ty = if is_whole { Some(to.ty) } else { None };
        let all = cells(to.ty);
        let is_covered =
            ty.and_then(Type::size).is_some() && !matches!(from, Source::Byte(byte) if byte != Operand::Int(0));
        if let Some(source) = source {
            self.access(source, if is_covered { ty } else { None }, None, Access::Touch { writes: false }, None);
        }
        let is_scalars = to.ty.parts(64, &Type::is_array).is_some_and(|arrays| arrays.is_empty());
        if !is_covered || !is_scalars {
            self.access(target, ty, None, Access::Touch { writes: true }, None);
        }
        if !is_covered {
            return;
        }
        for cell in all {
            let part = |(base, offset): Address| (base, offset.map(|offset| offset + cell.offset));
            let value = match source {
                Some(source) => {
                    let result = self.register();
                    self.access(part(source), Some(cell.ty), None, Access::Load, Some(result));
                    Argument::Register(result)
                }
                None => Argument::Constant(Constant::ZERO),
            };
            self.access(part(target), Some(cell.ty), None, Access::Store(value), None);
        }
    }

    /// An access that changes no value, and so matters only where another thread can reach.
    fn touch_if_shared(&mut self, address: Address, ty: Option<Type>, writes: bool) {
        if !matches!(address.0, Term::Slot(..)) {
            self.access(address, ty, None, Access::Touch { writes }, None);
        }
    }

    fn on_object(&mut self, frame: &mut Frame, pointer: Operand, access: Access, result: Option<Register>) {
        let base = self.value(frame, pointer);
        self.emit(Instruction::Access(code::Place::whole(base), access), result);
    }

    fn rvalue(&mut self, frame: &mut Frame, value: &Rvalue) -> Term {
        let instruction = match *value {
            Rvalue::Use(operand) => return self.term(frame, operand),
            Rvalue::Address(ref place) => {
                let address = self.address(frame, place);
                return self.pointer(address);
            }
            Rvalue::Retype(operand, ty) => match self.term(frame, operand) {
                Term::Argument(pointer @ Argument::Register(_)) => Instruction::Retype(pointer, ty),
                constant => return constant,
            },
            Rvalue::Cast { value, from, to } => Instruction::Cast(self.value(frame, value), from, to),
            Rvalue::Binary(op @ (BinOp::Eq | BinOp::Ne), scalar, a, b) if let Some(flag) = frame.swaps.flag(a, b) => {
                Instruction::Binary(op, scalar, flag, Argument::Constant(Constant::Int(1)))
            }
            Rvalue::Binary(op @ (BinOp::Eq | BinOp::Ne), _, a, Operand::Int(0))
                if !matches!(self.term(frame, a), Term::Argument(_)) =>
            {
                return Constant::Int((op == BinOp::Ne).into()).into();
            }
            Rvalue::Binary(op, scalar, a, b) => {
                Instruction::Binary(op, scalar, self.value(frame, a), self.value(frame, b))
            }
            Rvalue::Outside => {
                self.code.is_open = true;
                return Constant::Foreign.into();
            }
            Rvalue::Distance(..) | Rvalue::Input { .. } | Rvalue::Outcome { .. } | Rvalue::Compute(..) => {
                return Constant::Unknown.into();
            }
        };
        Term::Argument(self.define(instruction))
    }

    pub(super) fn instruction(&mut self, frame: &mut Frame, op: &Op) {
        if let Op::Assign(dst, value) = op {
            let term = self.rvalue(frame, value);
            self.assign(frame, *dst, term);
            frame.swaps.note(op);
            return;
        }
        frame.swaps.note(op);
        let result = op.defines().and_then(|dst| self.destination(frame, dst));
        match *op {
            Op::Load { ref place, order, .. } => self.scalar_access(frame, place, order, Access::Load, result),
            Op::Store { ref place, value, order } => {
                let value = self.value(frame, value);
                self.scalar_access(frame, place, order, Access::Store(value), None);
            }
            Op::Update { ref place, modify, value, order, .. } => {
                let value = self.value(frame, value);
                let access =
                    if modify == Modify::Exchange { Access::Exchange(value) } else { Access::Update(modify, value) };
                self.scalar_access(frame, place, Some(order), access, result);
            }
            Op::CompareSwap { dst, ref place, expected, desired, order, on_failure } => {
                let access = Access::CompareSwap(self.value(frame, expected), self.value(frame, desired), on_failure);
                self.scalar_access(frame, place, Some(order), access, result);
                if place.bits.is_none() {
                    let flag = self.define(Instruction::Move(Argument::Register(SWAPPED)));
                    frame.swaps.note_swap(dst, expected, flag);
                }
            }
            Op::Read(ref place, Extent::Object) | Op::Fill(ref place, Extent::Object, _) => {
                let address = self.address(frame, place);
                let byte = program::program_target(self.db, self.program).char();
                self.touch_if_shared(address, Some(byte), matches!(op, Op::Fill(..)));
            }
            Op::Expire(ref place) => {
                let address = self.address(frame, place);
                self.touch_if_shared(address, None, true);
            }
            Op::Read(ref place, extent) => {
                let address = self.address(frame, place);
                let ty = if extent == Extent::Typed { Some(place.ty) } else { None };
                self.access(address, ty, None, Access::Touch { writes: false }, None);
            }
            Op::Fill(ref place, extent, byte) => self.overwrite(frame, place, extent, Source::Byte(byte)),
            Op::Copy { ref to, ref from, extent } => self.overwrite(frame, to, extent, Source::Place(from)),
            Op::Allocate { zeroed, .. } => {
                self.emit(Instruction::Allocate { zeroed, may_fail: self.allocations_fail }, result)
            }
            Op::Free(pointer) => self.on_object(frame, pointer, Access::Free, None),
            Op::Call { callee, ref arguments, .. } => {
                let arguments = Vec::from_iter(arguments.iter().map(|argument| self.term(frame, argument.value)));
                match callee {
                    Callee::Value(callee) => {
                        self.for_each_callee(frame, callee, |this, function| this.call(function, &arguments, result))
                    }
                    Callee::Opaque => self.unknown_call(&arguments, result),
                }
            }
            Op::Lock { lock, mode: LockMode::Exclusive, busy, .. } => {
                self.on_object(frame, lock, Access::Lock(busy), result)
            }
            Op::Unlock(lock) => self.on_object(frame, lock, Access::Unlock, None),
            Op::Wait { lock, .. } => {
                self.on_object(frame, lock, Access::Unlock, None);
                self.on_object(frame, lock, Access::Lock(None), None);
                self.emit(Instruction::Move(UNKNOWN), result);
            }
            Op::Sync { op: SyncOp::SetKind, object, .. } if matches!(self.term(frame, object), Term::Argument(_)) => {
                self.on_object(frame, object, Access::ResetLock, result)
            }
            Op::Spawn { handle, function, argument } => {
                let handle = self.term(frame, handle);
                if handle != Constant::ZERO.into() {
                    let ty = program::program_target(self.db, self.program).size_type();
                    self.access((handle, Some(0)), Some(ty), None, Access::Touch { writes: true }, None);
                }
                self.start_thread(frame, function, &[argument]);
            }
            Op::Register { function, ref arguments, role: Role::Free, .. } => {
                self.code.is_open = true;
                self.start_thread(frame, function, arguments);
            }
            Op::Lock { .. } | Op::Register { .. } | Op::SetJump { .. } => {
                self.emit(Instruction::Unsupported("a read lock, a handler or `setjmp`"), None)
            }
            Op::Fence(order) => self.emit(Instruction::Fence(order), None),
            Op::Assign(..) | Op::Membar(..) | Op::OnceEnd(_) => {}
            Op::Join { .. }
            | Op::OnceBegin { .. }
            | Op::Sync {
                op:
                    SyncOp::Notify
                    | SyncOp::NotifyAll
                    | SyncOp::SemaphoreInit
                    | SyncOp::SemaphoreWait
                    | SyncOp::SemaphoreTryWait
                    | SyncOp::SemaphorePost
                    | SyncOp::BarrierInit
                    | SyncOp::BarrierWait
                    | SyncOp::Cancel
                    | SyncOp::Detach
                    | SyncOp::TestCancel
                    | SyncOp::HoldCancel
                    | SyncOp::PushCleanup
                    | SyncOp::PopCleanup
                    | SyncOp::AimJump
                    | SyncOp::OutliveOthers
                    | SyncOp::Fork
                    | SyncOp::OpenChannel
                    | SyncOp::Await(_)
                    | SyncOp::Wake(_)
                    | SyncOp::Reset
                    | SyncOp::Current
                    | SyncOp::Serial
                    | SyncOp::SetKind
                    | SyncOp::Kind
                    | SyncOp::Mask(_)
                    | SyncOp::Unmask(_)
                    | SyncOp::TakeBit
                    | SyncOp::ClearBit(_)
                    | SyncOp::Withdraw,
                ..
            } => self.emit(Instruction::Move(UNKNOWN), result),
        }
    }
}
