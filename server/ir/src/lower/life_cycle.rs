//! How a thread or a process ends, and how a process forks: the handlers that run then, and the lists that hold them.
//!
//! The lists are [bookkeeping](Symbol::is_bookkeeping) objects, and plain IR walks them. So the explorer runs each handler
//! once and in order, and the static stages see a loop that may call any of them.

use racelens_syntax::{GapKind, Name, Span};

use super::calls::Passed;
use super::{Lowerer, Typed};
use crate::code::*;
use crate::features::{self, Feature};
use crate::models::{self, Verb};
use crate::program::{self, Program};
use crate::symbol::{Linkage, Symbol};
use crate::types::{Length, Type};

/// The made-up functions, which [`runtime`](super::runtime) gives bodies.
pub(super) const EXIT: &str = "<exit>";
pub(super) const QUICK_EXIT: &str = "<quick_exit>";
pub(super) const FORK: &str = "<fork>";
pub(super) const KEY_DESTRUCTORS: &str = "<key destructors>";
pub(super) const NOTHING: &str = "<nothing>";
pub(super) const THREAD_END: &str = "<thread end>";
pub(super) const THREAD_EXIT: &str = "<thread exit>";

/// As `PTHREAD_DESTRUCTOR_ITERATIONS`.
const DESTRUCTOR_ROUNDS: i128 = 4;
const SOME_PROCESS: i128 = 1000;

/// Entries of a function and its arguments, of which a count says how many there are.
#[derive(Clone, Copy)]
pub(super) struct List(&'static str);

pub(super) const EXIT_HANDLERS: List = List("exit handlers");
pub(super) const QUICK_EXIT_HANDLERS: List = List("quick exit handlers");
const KEYS: List = List("keys");
/// A function and two arguments.
const COLUMNS: usize = 3;

/// The three handlers of one call of `pthread_atfork`, and a flag that says whether it has run.
#[derive(Clone, Copy)]
enum ForkSlot {
    Prepare,
    Parent,
    Child,
    IsSet,
}

impl Lowerer<'_> {
    fn bookkeeping(&self, name: &str, ty: Type) -> Place {
        Place::new(Base::Global(Symbol::library(&format!("<{name}>"))), ty)
    }

    pub(super) fn load_guarded(&mut self, place: Place, span: Span) -> Typed {
        let (ty, order) = (place.ty, Some(Order::SeqCst));
        let register = self.with_complete_pointee(ty);
        Typed { op: self.code.define(register, span, |dst| Op::Load { dst, place: Box::new(place), order }), ty }
    }

    pub(super) fn store_guarded(&mut self, place: Place, value: Operand, span: Span) {
        self.code.emit(Op::Store { place: Box::new(place), value, order: Some(Order::SeqCst) }, span);
    }

    fn count(&self, list: List) -> Place {
        self.bookkeeping(&format!("count of {}", list.0), self.target.int())
    }

    fn entry(&mut self, list: List, column: usize, index: Operand, span: Span) -> Place {
        let array = Type::array(self.target.void_pointer(), Length::Open);
        self.element(self.bookkeeping(&format!("{} {column}", list.0), array), index, span)
    }

    /// Gives the new entry's index.
    fn append(&mut self, list: List, values: &[Passed], span: Span) -> Typed {
        let index = self.update(self.count(list), Modify::Apply(BinOp::Add), Operand::Int(1), Order::SeqCst, span);
        for (column, passed) in values.iter().enumerate().rev() {
            let place = self.entry(list, column, index.op, span);
            self.store_guarded(place, passed.value.op, span);
        }
        index
    }

    pub(super) fn call_made_up(&mut self, name: &str, span: Span) -> Typed {
        let (ty, callee) = (self.target.int(), Callee::Value(Operand::Function(Symbol::library(name))));
        Typed { op: self.code.define(ty, span, |dst| Op::Call { dst: Some(dst), callee, arguments: Vec::new() }), ty }
    }

    pub(super) fn call_if_set(&mut self, function: Operand, arguments: Vec<Passing>, span: Span) {
        let call = Op::Call { dst: None, callee: Callee::Value(function), arguments };
        self.only_if(function, span, |this| this.code.emit(call, span));
    }

    /// Takes the entries off a list from the last to the first, and calls each. They may add more.
    pub(super) fn run_handlers(&mut self, list: List, span: Span) {
        let [head, inside, done] = [(); 3].map(|()| self.code.block());
        self.code.enter(head, span);
        let count = self.load_guarded(self.count(list), span);
        self.code.branch(count.op, inside, done, span);
        let last = self.arithmetic(BinOp::Sub, count, self.int(1), span).op;
        self.store_guarded(self.count(list), last, span);
        let [function, arguments @ ..]: [Typed; COLUMNS] = std::array::from_fn(|column| {
            let place = self.entry(list, column, last, span);
            self.load_guarded(place, span)
        });
        self.call_if_set(function.op, self.arguments(arguments.into_iter()), span);
        self.code.jump_then(Jump::Goto(head), done, span);
    }

    /// Runs the handlers of one way out, one thread at a time, and ends the process.
    fn exit_through(&mut self, feature: Feature, handlers: &str, span: Span) {
        if self.uses(feature) {
            let control = self.hidden_object("<exiting>", span);
            self.code.define(self.target.int(), span, |dst| Op::OnceBegin { dst, control });
            self.call_made_up(handlers, span);
        }
        self.code.jump(Jump::Exit, span);
    }

    pub(super) fn exit(&mut self, span: Span) {
        self.exit_through(Feature::ExitHandlers, EXIT, span);
    }

    pub(super) fn has_work_at_thread_exit(&self) -> bool {
        [Feature::Keys, Feature::ExitHandlers, Feature::LentThreadLocals].into_iter().any(|feature| self.uses(feature))
    }

    /// Where there are clean-up handlers, they come first, and the outermost of them does the rest.
    fn exit_thread(&mut self, result: Operand, span: Span) {
        if self.has_work_at_thread_exit() && !self.uses(Feature::Cleanups) {
            self.call_made_up(THREAD_EXIT, span);
        }
        self.code.jump(Jump::ExitThread(result), span);
    }

    fn cancel_point(&mut self, must_act: Operand, span: Span) {
        self.blocking_calls.push(BlockingCall { span, is_long: must_act != Operand::Int(0) });
        if self.uses(Feature::Cancellation) {
            let is_cancelled = self.sync(SyncOp::TestCancel, Operand::Int(0), must_act, span);
            let cancelled = self.convert(self.int(-1), self.target.size_type(), span).op;
            self.only_if(is_cancelled.op, span, |this| this.exit_thread(cancelled, span));
        }
    }

    /// Makes a thread that ends early call a made-up function, after all the clean-up handlers that it pushes from now on.
    pub(super) fn push_outermost_cleanup(&mut self, function: &str, span: Span) {
        if !self.uses(Feature::Cleanups) || !self.uses(Feature::EarlyExit) {
            return;
        }
        let buffer = Operand::Int(0);
        let has_jumped =
            self.code.define(self.target.int(), span, |dst| Op::SetJump { dst, buffer, is_cleanup: false });
        self.only_if(has_jumped, span, |this| {
            this.call_made_up(function, span);
            this.code.jump(Jump::ExitThread(Operand::Int(0)), span);
        });
        self.sync(SyncOp::PushCleanup, buffer, Operand::Unknown, span);
    }

    /// Destroys a thread's values of the keys, and then its thread-local variables.
    pub(super) fn end_thread_data(&mut self, program: Program<'_>, span: Span) {
        self.call_made_up(KEY_DESTRUCTORS, span);
        for &variable in features::thread_locals(self.db, program) {
            let place = Place::new(Base::Global(variable), program::variable(self.db, program, variable).ty);
            self.code.emit(Op::Expire(Box::new(place)), span);
        }
    }

    /// What a thread does last if it ends early. The process outlives its first thread, and exits with its last.
    pub(super) fn finish_thread(&mut self, span: Span) {
        self.call_made_up(THREAD_END, span);
        if self.uses(Feature::ExitHandlers) {
            let is_last = self.sync(SyncOp::OutliveOthers, Operand::Int(0), Operand::Int(0), span);
            self.only_if(is_last.op, span, |this| this.exit(span));
        }
    }

    /// Lowers `body` for each number from 0 up to a limit, which it works out afresh in each round.
    fn count_up(&mut self, span: Span, limit: &dyn Fn(&mut Self) -> Typed, body: &dyn Fn(&mut Self, Operand)) {
        let (ty, [head, inside, done]) = (self.target.int(), [(); 3].map(|()| self.code.block()));
        let counter = self.code.temp(ty);
        let index = Typed { op: Operand::Var(counter), ty };
        self.code.emit(Op::Assign(counter, Rvalue::Use(Operand::Int(0))), span);
        self.code.enter(head, span);
        let limit = limit(self);
        let goes_on = self.arithmetic(BinOp::Lt, index, limit, span);
        self.code.branch(goes_on.op, inside, done, span);
        body(self, index.op);
        let next = self.arithmetic(BinOp::Add, index, self.int(1), span);
        self.code.emit(Op::Assign(counter, Rvalue::Use(next.op)), span);
        self.code.jump_then(Jump::Goto(head), done, span);
    }

    /// Calls the destructor of each key whose value in this thread is not null. A destructor may set values again.
    pub(super) fn run_key_destructors(&mut self, span: Span) {
        let destroy = |this: &mut Self, key: Operand| {
            let values = Symbol::new(Name::new(models::THREAD_SPECIFIC), Linkage::Library { thread_local: true });
            let values = this.address(Place::new(Base::Global(values), Type::void()), span);
            let slot = this.slot(values.op, key, span);
            let value = this.load(slot.clone(), span);
            this.only_if(value.op, span, |this| {
                this.store(&slot, this.int(0).into(), span);
                let destructor = this.entry(KEYS, 0, key, span);
                let destructor = this.load_guarded(destructor, span);
                this.call_if_set(destructor.op, this.arguments([value].into_iter()), span);
            });
        };
        let keys = self.load_guarded(self.count(KEYS), span);
        self.count_up(span, &|this| this.int(DESTRUCTOR_ROUNDS), &|this, _| this.count_up(span, &|_| keys, &destroy));
    }

    /// `rank` is that of the call of `pthread_atfork` among those in its function.
    fn fork_slot(&self, function: Symbol, rank: usize, slot: ForkSlot) -> Place {
        let name = Name::new(&format!("<fork handler {} of call {rank} in {}>", slot as u8, function.name()));
        Place::new(
            Base::Global(Symbol::new(name, Linkage::Library { thread_local: false })),
            self.target.void_pointer(),
        )
    }

    /// Each call of `pthread_atfork` has slots of its own, so that a lock which one handler takes is released by its twin.
    fn at_fork(&mut self, handlers: &[Passed], span: Span) {
        let Some((program, function)) = self.owner else { return };
        let is_first = features::providers(self.db, program, Feature::ForkHandlers).first() == Some(&function);
        if !is_first {
            let message = "the handlers for `fork` are taken to be registered in the order of the source, once each";
            self.gap(GapKind::Unsupported, span, message.into());
        }
        let rank = self.provides.iter().filter(|feature| **feature == Feature::ForkHandlers).count();
        self.provides.push(Feature::ForkHandlers);
        for (slot, handler) in [ForkSlot::Prepare, ForkSlot::Parent, ForkSlot::Child].into_iter().zip(handlers) {
            let handler = match handler.value.op {
                Operand::Int(0) => Operand::Function(Symbol::library(NOTHING)),
                given => given,
            };
            self.store_guarded(self.fork_slot(function, rank, slot), handler, span);
        }
        self.store_guarded(self.fork_slot(function, rank, ForkSlot::IsSet), Operand::Int(1), span);
    }

    /// The body of `fork`.
    pub(super) fn fork(&mut self, program: Program<'_>, span: Span) {
        let mut calls = Vec::new();
        for &function in features::providers(self.db, program, Feature::ForkHandlers) {
            let provided = program::body(self.db, program, function).into_iter().flat_map(|body| &body.provides);
            for rank in 0..provided.filter(|feature| **feature == Feature::ForkHandlers).count() {
                let is_set = self.load_guarded(self.fork_slot(function, rank, ForkSlot::IsSet), span).op;
                calls.push((function, rank, is_set));
            }
        }
        // No test for null comes before a call, since the static stages would then let a handler run without its twin.
        let run = |this: &mut Self, &(function, rank, is_set): &(Symbol, usize, Operand), slot| {
            this.only_if(is_set, span, |this| {
                let callee = Callee::Value(this.load_guarded(this.fork_slot(function, rank, slot), span).op);
                this.code.emit(Op::Call { dst: None, callee, arguments: Vec::new() }, span);
            });
        };
        calls.iter().rev().for_each(|call| run(self, call, ForkSlot::Prepare));
        let is_parent = self.sync(SyncOp::Fork, Operand::Int(0), Operand::Int(0), span);
        let (parent, child) = (self.code.block(), self.code.block());
        self.code.branch(is_parent.op, parent, child, span);
        calls.iter().for_each(|call| run(self, call, ForkSlot::Parent));
        let process = Rvalue::Outcome { usual: Operand::Int(SOME_PROCESS), least: -1, most: i32::MAX.into() };
        let process = self.code.assign(self.target.int(), process, span);
        self.assume(process, span);
        self.code.jump_then(Jump::Return(process), child, span);
        calls.iter().for_each(|call| run(self, call, ForkSlot::Child));
        self.code.jump(Jump::Return(Operand::Int(0)), span);
    }

    /// There is no result for the verbs of other kinds.
    pub(super) fn life_cycle_effect(&mut self, verb: Verb, values: &[Passed], span: Span) -> Option<Typed> {
        let op =
            |position: usize, default: i128| values.get(position).map_or(Operand::Int(default), |own| own.value.op);
        match verb {
            Verb::Exit => self.exit(span),
            Verb::QuickExit => self.exit_through(Feature::QuickExitHandlers, QUICK_EXIT, span),
            Verb::Abort => self.code.jump(Jump::Exit, span),
            Verb::AtExit => _ = self.append(EXIT_HANDLERS, values, span),
            Verb::AtQuickExit => _ = self.append(QUICK_EXIT_HANDLERS, values, span),
            Verb::ExitThread => {
                self.expire_all(span);
                self.exit_thread(op(0, 0), span)
            }
            Verb::NewKey => {
                if op(0, 0) != Operand::Int(0) {
                    self.provides.push(Feature::Keys);
                }
                return Some(self.append(KEYS, values, span));
            }
            Verb::DeleteKey => {
                let destructor = self.entry(KEYS, 0, op(0, 0), span);
                self.store_guarded(destructor, Operand::Int(0), span);
            }
            Verb::Cancel => return Some(self.sync(SyncOp::Cancel, op(0, 0), Operand::Int(0), span)),
            Verb::CancelPoint => self.cancel_point(op(0, 1), span),
            Verb::Block => self.blocking_calls.push(BlockingCall { span, is_long: true }),
            Verb::HoldCancel => return Some(self.sync(SyncOp::HoldCancel, Operand::Int(0), op(0, 0), span)),
            Verb::PushCleanup => _ = self.sync(SyncOp::PushCleanup, op(0, 0), Operand::Unknown, span),
            Verb::PopCleanup => _ = self.sync(SyncOp::PopCleanup, Operand::Int(0), Operand::Int(0), span),
            Verb::Detach => _ = self.sync(SyncOp::Detach, op(0, 0), op(1, 1), span),
            Verb::AtFork => self.at_fork(values, span),
            Verb::Fork => return Some(self.call_made_up(FORK, span)),
            Verb::SetJump => {
                let (ty, buffer) = (self.target.int(), op(0, 0));
                return Some(Typed {
                    op: self.code.define(ty, span, |dst| Op::SetJump { dst, buffer, is_cleanup: false }),
                    ty,
                });
            }
            Verb::LongJump => {
                let buffer = values.first().map_or(Operand::Unknown, |buffer| buffer.value.op);
                self.sync(SyncOp::AimJump, buffer, op(1, 1), span);
                self.code.jump(Jump::LongJump, span);
            }
            _ => return None,
        }
        Some(self.void())
    }
}
