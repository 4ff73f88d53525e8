//! The nodes and the value of each instruction.

use racelens_ir::types::Scalar;
use racelens_ir::*;

use super::{Flow, Frame, Path, Unfolder};
use crate::unfolding::graph::{
    Access, BranchCondition, Event, LITERALS, LockOperation, Locking, NO_THREAD, Object, Term, Write,
};
use racelens_analysis::{Site, memory};

const ANY_BYTES: Option<Write> = Some(Write::Bytes(Term::Unknown));

impl<'db> Unfolder<'_, 'db> {
    /// There is no result if the graph can't show what the instruction does.
    pub(super) fn instruction(&mut self, frame: &mut Frame<'db>, mut path: Path, instr: &Instr) -> Option<Flow<Path>> {
        let site = Site { function: frame.function, span: instr.span };
        let repair = self.repair;
        let raised = |order: Order| repair.order_at(site).unwrap_or(order);
        let mut result = Term::Unknown;
        match instr.op {
            Op::Assign(_, ref value) => result = self.rvalue(frame, &path, value)?,
            Op::Load { ref place, order, .. } => {
                let address = self.address(frame, &path, place)?;
                result = self.load(&mut path, address, place, order.map(raised));
            }
            Op::Store { ref place, value, order } => {
                let address = self.address(frame, &path, place)?;
                let value = path.value(value);
                let write = if place.bits.is_some() { Write::Bytes(Term::Unknown) } else { Write::Value(value) };
                self.store(&mut path, address, place.size(), write, order.map(raised));
            }
            Op::Update { ref place, modify, value, order, .. } => {
                let address = self.address(frame, &path, place)?;
                let scalar = place.ty.scalar();
                let new = self.modified(Term::Read(self.graph.nodes.len()), modify, path.value(value), scalar);
                result = self.update(&mut path, address, place, new, raised(order));
            }
            Op::CompareSwap { ref place, expected, desired, order, on_failure, .. } => {
                let address = self.address(frame, &path, place)?;
                let expected = path.value(expected);
                let mut swapped = path.clone();
                let mut failed = path.clone();
                let old = self.update(&mut swapped, address, place, path.value(desired), raised(order));
                let on_failure = repair.failure_order_at(site).unwrap_or(on_failure);
                let other = self.load(&mut failed, address, place, Some(on_failure));
                for (outcome, read, holds) in [(&swapped, old, true), (&failed, other, false)] {
                    let test = self.binary(BinOp::Eq, place.ty.scalar(), read, expected);
                    if read != Term::Read(outcome.node) {
                        return None;
                    }
                    self.graph.nodes[outcome.node].condition = Some(BranchCondition { test, holds });
                }
                let (merged, old) = self.merge_results(vec![(swapped, old), (failed, other)])?;
                path.node = merged.node;
                result = old;
            }
            Op::Fence(order) => {
                self.emit(&mut path, Event::Fence(raised(order)));
            }
            Op::Membar(before, after) => {
                self.emit(&mut path, Event::Membar(before, after));
            }
            Op::Read(ref place, Extent::Object) => {
                self.touch_if_shared(frame, &mut path, place, Extent::Object, None)?
            }
            Op::Read(ref place, extent) => self.touch(frame, &mut path, place, extent, None)?,
            Op::Fill(ref place, extent, byte) => {
                let write = Some(Write::Bytes(path.value(byte)));
                self.touch(frame, &mut path, place, extent, write)?;
            }
            Op::Copy { ref to, ref from, extent } => {
                self.touch(frame, &mut path, from, extent, None)?;
                self.touch(frame, &mut path, to, extent, ANY_BYTES)?;
            }
            Op::Expire(ref place) => self.touch_if_shared(frame, &mut path, place, Extent::Typed, ANY_BYTES)?,
            Op::Allocate { zeroed, .. } => {
                let initial = zeroed.then(Default::default);
                result = Term::Address(
                    self.object(Object { loop_id: self.loop_id, escapes: false, is_fleeting: true, initial }),
                    0,
                );
            }
            Op::Free(pointer) => {
                let address = path.value(pointer);
                self.store(&mut path, address, None, Write::Free, None);
            }
            Op::Call { callee, ref arguments, .. } => match self.invoke(frame, path, callee, arguments)? {
                Flow::Continues(returned) => (path, result) = returned,
                Flow::Ends => return Some(Flow::Ends),
            },
            Op::Spawn { handle, function, argument } => {
                let (Term::Function(function), handle) = (path.value(function), path.value(handle)) else {
                    return None;
                };
                if handle != Term::Int(0) {
                    let size = program::program_target(self.db, self.program).pointer;
                    self.store(
                        &mut path,
                        handle,
                        Some(size),
                        Write::Value(Term::Thread(self.graph.threads.len())),
                        None,
                    );
                }
                let sync = self.emit(&mut path, Event::Sync);
                self.start(
                    program::thread_entry(self.db, self.program, function),
                    &[path.value(argument)],
                    Some(sync),
                )?;
            }
            Op::Join { thread, .. } => {
                let may_be_detached = memory::solution(self.db, self.program).detaches_threads;
                let handle = if may_be_detached { Term::Unknown } else { path.value(thread) };
                result = Term::Joined(self.emit(&mut path, Event::Join(handle)));
            }
            // Any number of threads are the rounds of a loop that the parent leaves at once.
            Op::Register { function, ref arguments, .. } => {
                let Term::Function(function) = path.value(function) else { return None };
                let arguments = Vec::from_iter(arguments.iter().map(|argument| path.value(*argument)));
                self.emit(&mut path, Event::Sync);
                let mut starter = path.clone();
                self.open_loop(&mut starter);
                self.graph.loops[self.loop_id].thread = NO_THREAD;
                self.start(function, &arguments, Some(path.node))?;
                self.close_loop(None);
            }
            Op::Lock { dst, lock, mode, busy: None } => {
                let is_tested = |block: &Block| {
                    block.jump.value() == Some(Operand::Var(dst))
                        || block.instrs.iter().any(|instr| instr.uses.contains(&dst))
                };
                let is_sure = mode == LockMode::Exclusive && !frame.body.blocks.iter().any(is_tested);
                self.lock_operation(&mut path, if is_sure { Locking::Take } else { Locking::Other }, lock);
            }
            Op::Unlock(lock) => self.lock_operation(&mut path, Locking::Release, lock),
            Op::Wait { lock, .. } => {
                self.lock_operation(&mut path, Locking::Release, lock);
                self.lock_operation(&mut path, Locking::Take, lock);
            }
            Op::Sync { op: SyncOp::SemaphoreWait | SyncOp::SemaphorePost | SyncOp::BarrierWait, .. } => {
                self.emit(&mut path, Event::Sync);
            }
            Op::Sync { op: SyncOp::Cancel, .. } | Op::SetJump { .. } => return None,
            Op::Lock { .. } | Op::OnceBegin { .. } | Op::OnceEnd(_) => {}
            Op::Sync {
                op:
                    SyncOp::Notify
                    | SyncOp::NotifyAll
                    | SyncOp::SemaphoreInit
                    | SyncOp::SemaphoreTryWait
                    | SyncOp::BarrierInit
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
            } => {}
        }
        if let Some(dst) = instr.op.defines() {
            path.registers[dst.index()] = result;
        }
        Some(Flow::Continues(path))
    }

    fn lock_operation(&mut self, path: &mut Path, kind: Locking, lock: Operand) {
        let lock = path.value(lock);
        let node = self.emit(path, Event::Sync);
        self.graph.lockings.insert(node, LockOperation { kind, lock });
    }

    fn rvalue(&mut self, frame: &mut Frame<'db>, path: &Path, value: &Rvalue) -> Option<Term> {
        Some(match *value {
            Rvalue::Use(operand) | Rvalue::Retype(operand, _) => path.value(operand),
            Rvalue::Cast { value, from: Scalar::Int { .. }, to } => self.cast(path.value(value), to),
            Rvalue::Binary(op, scalar, a, b) => self.binary(op, scalar, path.value(a), path.value(b)),
            Rvalue::Address(ref place) => self.address(frame, path, place)?,
            Rvalue::Distance(a, b) => {
                self.leak(path.value(a));
                self.leak(path.value(b));
                Term::Unknown
            }
            Rvalue::Outside => {
                self.has_outside = true;
                Term::Unknown
            }
            Rvalue::Cast { .. } | Rvalue::Input { .. } | Rvalue::Outcome { .. } | Rvalue::Compute(..) => Term::Unknown,
        })
    }

    fn modified(&mut self, old: Term, modify: Modify, value: Term, scalar: Scalar) -> Term {
        // Atomic arithmetic wraps, even where it is signed.
        let wrapping = if let Scalar::Int { bits, .. } = scalar { Scalar::Int { bits, signed: false } } else { scalar };
        match modify {
            Modify::Exchange => value,
            Modify::Apply(op @ (BinOp::Add | BinOp::Sub | BinOp::Mul)) => self.binary(op, wrapping, old, value),
            Modify::Apply(op) => self.binary(op, scalar, old, value),
            Modify::Nand => {
                let both = self.binary(BinOp::And, scalar, old, value);
                self.binary(BinOp::Xor, scalar, both, Term::Int(-1))
            }
        }
    }

    fn update(&mut self, path: &mut Path, address: Term, place: &Place, new: Term, order: Order) -> Term {
        let loads = Some(place.ty.scalar());
        let write = Some(Write::Value(new));
        self.access(path, Access { address, object: None, size: place.size(), loads, write, order: Some(order) })
    }

    fn invoke(
        &mut self,
        frame: &Frame<'db>,
        path: Path,
        callee: Callee,
        arguments: &[Passing],
    ) -> Option<Flow<(Path, Term)>> {
        let Callee::Value(operand) = callee else { return Some(Flow::Continues(self.unknown_call(path, arguments))) };
        let pointer = path.value(operand);
        let mut returns = Vec::new();
        let functions: Vec<Symbol> = match (pointer, operand) {
            (Term::Function(function), _) => vec![function],
            (_, Operand::Var(_)) => {
                let callees = memory::facts(self.db, self.program, frame.function).callees(operand);
                if callees.is_from_outside || !callees.is_few() {
                    return None;
                }
                callees.functions
            }
            _ => return None,
        };
        let values = Vec::from_iter(arguments.iter().map(|argument| path.value(argument.value)));
        for &function in &functions {
            let mut taken = path.clone();
            if pointer != Term::Function(function) {
                let test =
                    self.binary(BinOp::Eq, Scalar::Int { bits: 128, signed: false }, pointer, Term::Function(function));
                taken = self.assume(&path, test, true).unwrap_or(taken);
            }
            if body(self.db, self.program, function).is_none() {
                returns.push(self.unknown_call(taken, arguments));
            } else if let Flow::Continues(returned) = self.call(function, &values, taken)? {
                returns.push(returned);
            }
        }
        if functions.is_empty() {
            returns.push((path.clone(), Term::Unknown));
        }
        let Some((own, result)) = self.merge_results(returns) else { return Some(Flow::Ends) };
        Some(Flow::Continues((Path { registers: path.registers, ..own }, result)))
    }

    /// It may write what its arguments reach. The functions that it may call are threads that rule this stage out.
    fn unknown_call(&mut self, mut path: Path, arguments: &[Passing]) -> (Path, Term) {
        self.has_outside = true;
        for &Passing { value, pointee } in arguments {
            let address = path.value(value);
            self.leak(address);
            let reached = match (pointee, address) {
                (_, Term::Int(_) | Term::Function(_) | Term::Address(LITERALS, _)) => continue,
                (Some(ty), _) if !memory::may_hold_pointers(ty) => address,
                (Some(_), _) | (_, Term::Address(..)) => Term::Unknown,
                (None, _) => continue,
            };
            self.access(
                &mut path,
                Access { address: reached, object: None, size: None, loads: None, write: ANY_BYTES, order: None },
            );
        }
        (path, Term::Unknown)
    }
}
